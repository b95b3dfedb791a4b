"""This module correlates a candidate pair of windows, and tells repeating events from hum, coda and local noise."""

from typing import Literal, NamedTuple

import numpy as np
import scipy.fft

from detector.core.config.channels import SeedCodes
from detector.core.config.schema import WINDOW_SAMPLES, Config
from detector.core.datatypes.arrays import F64, I64
from detector.learning.discovery.stretches import CandidateCuts
from detector.templates.triggers import lead_of

Kind = Literal["hum", "coda", "noise"]

_SHIFTS = range(-640, WINDOW_SAMPLES)  # In the second window, the matching waveform may start at these samples.
_BLOCKS, _STEADY_SHARE = 8, 0.7
_SAME_SHARE = 0.7
_OTHERS_SHARE = 0.4


class LinkedEvent(NamedTuple):
    """This is one of the two events of a correlated pair of windows."""

    row: int  # This is the window's row in `CandidateCuts`.
    onset: int  # The onset is counted in samples from the window's start.
    size: float  # This is the mean of the decimal logarithms of the channels' amplitudes.


class Link(NamedTuple):
    """A link is a pair of windows whose waveforms correlate."""

    first: LinkedEvent  # This is the event with the clearer onset.
    second: LinkedEvent
    ncc: float
    kind: Kind | None  # This says what the signal is if it is no pair of events, and is None for a true repeat.
    mad: float  # This is the median of |ncc| over all shifts.


class Confirmer:
    """A confirmer cuts a template at the clearer onset of two windows, and correlates it with the other window."""

    def __init__(self, stretches: CandidateCuts, channels: list[str], config: Config) -> None:
        self._stretches, self._rules = stretches, config.detection
        self._length, self._lead = config.template_samples, lead_of(config)
        self._stations: I64 = np.unique([".".join(SeedCodes.of(name)[:3]) for name in channels], return_inverse=True)[1]

    def __call__(self, pair: list[int]) -> Link | None:
        """Correlate the two windows with these row numbers, and return the two events and their ncc.

        The result is None if the windows do not correlate, or if the event that correlates belongs to a later window.
        """
        stretches, length, rules = self._stretches, self._length, self._rules
        first, second = sorted(pair, key=stretches.onset, reverse=True)
        start = stretches.onset(first)[1] - self._lead
        template = unit(stretches.samples(first, start, start + length).astype(np.float64))
        data = stretches.samples(second, _SHIFTS.start, _SHIFTS.stop + length - 1).astype(np.float64)
        by_channel = correlations(template, data)
        live = np.isfinite(by_channel).sum(axis=0)
        ncc = np.where(live >= rules.min_channels, np.nansum(by_channel, axis=0) / np.maximum(live, 1), 0)
        best, (tried,) = int(ncc.argmax()), np.nonzero(live >= rules.min_channels)
        if ncc[best] <= 0 or ncc[best] < (rules.threshold or 0):
            return None
        # Hum matches again after every period, however far the template is shifted.
        peaks = [block[ncc[block].argmax()] for block in np.array_split(tried, min(_BLOCKS, len(tried)))]
        steady = np.median(np.nan_to_num(by_channel[:, peaks]), axis=1)
        mad = float(np.median(abs(ncc[tried])))
        least = (rules.mad_multiple or 0) * mad
        kind: Kind | None = None
        if np.median(ncc[peaks]) >= _STEADY_SHARE * ncc[best]:
            kind = "hum"
        elif ncc[best] < least or stretches.is_early(first, start + self._lead, length - self._lead):
            return None
        elif self._is_local(by_channel[:, best] - steady) or _is_electrical(template, unit(data[:, best:][:, :length])):
            kind = "noise"
        one, other = (
            LinkedEvent(row, at + self._lead, stretches.size(row, at, at + length))
            for row, at in ((first, start), (second, _SHIFTS[best]))
        )
        if not kind and stretches.is_coda(one.row, one.onset):
            kind = "coda"
        return Link(one, other, float(ncc[best]), kind, mad)

    def _is_local(self, ncc: F64) -> bool:
        """Tell whether one of several sensors has nearly all of the correlation, given each channel's `ncc`."""
        stations, ncc = self._stations[np.isfinite(ncc)], ncc[np.isfinite(ncc)]
        others = stations != np.bincount(stations, ncc).argmax()
        return bool(others.any() and ncc[others].mean() < _OTHERS_SHARE * ncc.mean())


def _is_electrical(first: F64, second: F64) -> bool:
    """Tell whether the channels that repeat all show one waveform at one time, as no wave through rock would.

    Both events are [channel, sample], with unit norm on each channel.
    """
    products = np.nan_to_num(first @ second.T)
    channel_ncc = products.diagonal().clip(0)
    weights = np.outer(channel_ncc, channel_ncc) * (1 - np.eye(len(channel_ncc)))
    return bool((weights * abs(products)).sum() > _SAME_SHARE * (weights**1.5).sum())


def unit(traces: F64) -> F64:
    """Return the traces [channel, sample] with zero mean and unit norm. A constant trace becomes NaN."""
    centred = traces - traces.mean(axis=1, keepdims=True)
    norms = np.linalg.norm(centred, axis=1, keepdims=True)
    scaled: F64 = centred / np.where(norms > 0, norms, np.nan)
    return scaled


def correlations(template: F64, data: F64) -> F64:
    """Correlate templates [..., channel, sample] of unit norm with data [channel, sample], channel by channel.

    The coefficients are [..., channel, shift], and are NaN where the template or the data has a gap.
    """
    length, size = template.shape[-1], scipy.fft.next_fast_len(data.shape[1], real=True)
    known = np.nan_to_num(data)
    products = scipy.fft.irfft(scipy.fft.rfft(known, size) * scipy.fft.rfft(template, size).conj(), size)
    running = np.pad(np.cumsum([known, known**2, np.isnan(data)], axis=2), ((0, 0), (0, 0), (1, 0)))
    sums, squares, gaps = running[..., length:] - running[..., :-length]
    energy = squares - sums**2 / length
    ncc: F64 = products[..., : energy.shape[1]] / np.sqrt(np.where((gaps == 0) & (energy > 1e-4), energy, np.nan))
    return ncc
