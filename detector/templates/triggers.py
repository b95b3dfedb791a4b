"""This module stands in for a catalogue by finding the moments at which the network's energy rises most."""

import math

import numpy as np
import scipy.ndimage

from detector.catalog.event import Event
from detector.core.config.schema import Config
from detector.core.datatypes.arrays import F32, F64
from detector.core.datatypes.timebase import Grid, compact_time, to_ns
from detector.templates.cutter import Cutter
from detector.waveforms.files.archive import Archive

FRAME_SAMPLES = 16
_SHORT_FRAMES, _LONG_FRAMES = 8, 32
_STRETCH_SAMPLES = 8192
_MOST_SAMPLES = 2**28  # Of an archive with more samples than this, only evenly spread stretches are read.
_DEVIATIONS = 4.0
_LEAST_EVENTS = 64


def find_triggers(config: Config, archive: Archive, most: int) -> list[Event]:
    """Return an event for each rise of energy that stands out from the noise, in time order.

    Weaker rises are added to reach some tens of events. No more than the `most` clearest are returned.
    """
    cutter, grid = Cutter(archive, config), Grid(config.sampling_rate)
    samples = grid.index(archive.held_ns)
    count = min(math.ceil(3 * samples / _STRETCH_SAMPLES), _MOST_SAMPLES // (_STRETCH_SAMPLES * len(cutter.channels)))
    starts = cutter.spread_starts(max(1, count), _STRETCH_SAMPLES)
    rises = np.empty((len(starts), _STRETCH_SAMPLES // FRAME_SAMPLES))
    for rows, cuts in cutter.cut(starts, 0, _STRETCH_SAMPLES):
        rises[rows] = energy_rises(cuts)
    if not (known := np.isfinite(rises)).any():
        return []
    quiet, middle = np.percentile(rises[known], [16, 50])
    apart = config.template_samples
    row, frame = np.nonzero(known & (rises == scipy.ndimage.maximum_filter1d(rises, apart // FRAME_SAMPLES)))
    chosen: list[int] = []
    for peak in np.argsort(-rises[row, frame], kind="stable"):
        weak = rises[row[peak], frame[peak]] < middle + _DEVIATIONS * (middle - quiet)
        if len(chosen) >= (min(most, _LEAST_EVENTS) if weak else most):
            break
        onset = int(starts[row[peak], 0] + frame[peak] * FRAME_SAMPLES)
        if all(abs(onset - other) >= apart for other in chosen):
            chosen.append(onset)
    return [event_at(onset, config) for onset in sorted(chosen)]


def lead_of(config: Config) -> int:
    """Return how many samples ahead of a trigger's onset its template starts, whatever `template.before` is."""
    return config.template_samples // 8


def event_at(onset: int, config: Config) -> Event:
    """Return an event, named by its time, whose template starts `lead_of` samples before the grid index `onset`."""
    time_ns = Grid(config.sampling_rate).time_ns(onset - lead_of(config)) + to_ns(config.template.before)
    return Event(compact_time(time_ns), time_ns)


def energy_rises(cuts: F32) -> F64:
    """Return the logarithm of the STA/LTA ratio, combined over the channels, by stretch and frame.

    `cuts` is arranged by stretch, channel and sample, and a frame has FRAME_SAMPLES samples. The ratio compares the
    energy after a frame's start with the energy before. The result is minus infinity where no channel has a ratio.
    """
    frames = np.square(cuts.reshape(*cuts.shape[:2], -1, FRAME_SAMPLES), dtype=np.float64).mean(axis=3)
    windows = np.lib.stride_tricks.sliding_window_view(frames, _LONG_FRAMES + _SHORT_FRAMES, axis=2)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.log(windows[..., _LONG_FRAMES:].mean(axis=3) / windows[..., :_LONG_FRAMES].mean(axis=3))
    live = np.isfinite(ratios).sum(axis=1)
    # The sum is divided by the root of the count, so that a stretch with few live channels is no noisier than another.
    rises = np.where(np.isfinite(ratios), ratios, 0).sum(axis=1) / np.sqrt(np.maximum(live, 1))
    padding = (0, 0), (_LONG_FRAMES, _SHORT_FRAMES - 1)
    return np.pad(np.where(live > 0, rises, -np.inf), padding, constant_values=-np.inf)
