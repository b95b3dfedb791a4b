"""This module chooses the parts of a template's trace in which lags are measured, and the largest lag to try."""

import math

import numpy as np

from detector.catalog.event import PHASES
from detector.core.datatypes.arrays import I8, I64, Bool
from detector.templates.library import Conditioning, Library
from detector.templates.windows import NO_PHASE

_MOST_RADIUS = 128
# These lengths of a phase's window are in periods of the band's middle. The causal filter delays the wave, so the
# window starts at the arrival.
_PHASE_PERIODS, _SHORTEST_PHASE_PERIODS = 1.5, 1.0
_LEAST_PHASE_SAMPLES = 12


def _period(conditioning: Conditioning) -> float:
    return conditioning.sampling_rate / math.sqrt(math.prod(conditioning.band))


def lag_radius(conditioning: Conditioning) -> int:
    """Return the largest lag to try, in samples, which is half a period of the band's middle frequency.

    Further away, the next cycle would compete. The result is at least 2 and at most 128.
    """
    return min(max(2, math.ceil(_period(conditioning) / 2)), _MOST_RADIUS)


def lag_windows(library: Library, traces: I64) -> I64:
    """Return the ranges of samples in which to measure each trace's lags: the whole trace, the P wave and the S wave.

    The axes are trace, those three windows, and first sample or stop. A phase's window is empty where the trace holds
    too little of the phase, or was cut for the other phase.
    """
    length, period = library.waveform.shape[1], _period(library.conditioning)
    delays = library.delay_ns[np.searchsorted(library.first_trace, traces, "right") - 1, None] / 1e9
    firsts = (library.arrival[traces] - delays) * library.conditioning.sampling_rate - library.offset[traces, None]
    stops = firsts + max(_PHASE_PERIODS * period, _LEAST_PHASE_SAMPLES)
    shortest = max(_SHORTEST_PHASE_PERIODS * period, _LEAST_PHASE_SAMPLES)
    stops[:, 0] = np.fmin(stops[:, 0], firsts[:, 1])  # P ends where S begins.
    bounds = np.rint(np.stack([firsts, stops], axis=2).clip(0, length))
    windows = np.zeros((len(bounds), 3, 2), np.int64)
    windows[:, 0, 1] = length
    windows[:, 1:] = np.where((bounds[..., 1:] - bounds[..., :1] >= int(shortest)), np.nan_to_num(bounds), 0)
    windows[:, 1:][~gives_picks(library.phase[traces])] = 0
    return windows


def gives_picks(phases: I8) -> Bool:
    """Return flags by trace and phase that say whether the trace may give a pick of P, and of S.

    `phases` holds the phase that each trace was cut for. A trace that was cut for no particular phase may give both.
    """
    return np.asarray((phases[:, None] == NO_PHASE) | (phases[:, None] == np.arange(len(PHASES))))
