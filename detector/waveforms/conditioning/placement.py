"""This module moves one channel's samples from the times that their packets state onto the common time grid.

The place of a sample depends only on the time stamps of a short stretch before it. A search therefore gives the same
result wherever it began, also if the station's clock drifts, jitters or lies between two samples of the grid.
"""

import math
from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from detector.core.datatypes.arrays import F64
from detector.core.datatypes.timebase import NS, Grid
from detector.waveforms.conditioning.resampler import Resampler

_RATE_TOLERANCE = 1e-6  # This fraction is wider than a float32's rounding of a rate or a period.
_JITTER = 0.25  # A time stamp may lie this many samples beyond the midpoint, and still keep the earlier place.
_RECENT_SAMPLES = 64  # This is more than the resampler needs on one side, at a rate near the grid's.


class Stamp(NamedTuple):
    """A stamp gives the time and the rate that a packet states for the channel's sample number `sample`.

    The stamp applies to all samples up to the next stamp.
    """

    sample: int
    start_ns: int
    rate: float

    def time_ns(self, sample: int) -> int:
        return self.start_ns + round((sample - self.sample) * NS / self.rate)


class Placer:
    """A placer turns an unbroken run of samples into consecutive values on the time grid.

    Samples at the grid's rate are moved to the nearest place on the grid. When a drifting clock crosses the midpoint
    between two places, one sample is dropped or interpolated. Samples at any other rate are resampled.

    Time stamps that jitter around the midpoint would tip the samples to and fro, and so would stated rates that wobble
    around the grid's rate. So the earlier place, and the choice not to resample, both hold for `memory` samples.
    """

    def __init__(self, grid: Grid, memory: int, stamp: Stamp, first: int, level: float) -> None:
        """Begin a run at the channel's sample number `first`, which has the value `level`."""
        self._grid, self._memory, self._level = grid, memory, level
        self._next = first  # This is the number of the channel's next sample.
        self._index = grid.index(start_ns := stamp.time_ns(first))  # This is the grid index of the next value.
        self._on_grid_until = first
        self._jitter_ns = round(_JITTER * NS / grid.rate)
        # This maps each shift that was lately the nearest to the sample at which the shift is forgotten.
        self._lapses: dict[int, int] = {}
        self._recent: F64 = np.empty(0)
        self._resampler: Resampler | None = None
        self._resampled_stamp = stamp
        self._first_output = self._first_input = 0  # The resampler began at this grid index and at this sample number.
        if not self._has_the_grids_rate(stamp):
            self._index += grid.time_ns(self._index) < start_ns

    def extend(self, samples: F64, stamp: Stamp) -> tuple[int, F64]:
        """Take the next samples, which share one stamp.

        Return the grid index of the first new value, and the values.
        """
        index, stop, parts = self._index, self._next + len(samples), []
        if self._has_the_grids_rate(stamp):
            self._on_grid_until = stop + self._memory
        while self._next < stop:
            on_grid = self._next < self._on_grid_until
            shift, end = self._shift(stamp, min(stop, self._on_grid_until)) if on_grid else (0, stop)
            part, samples = samples[: end - self._next], samples[end - self._next :]
            parts.append(self._moved(part, self._next + shift) if on_grid else self._resampled(part, stamp))
            self._index, self._next = self._index + len(parts[-1]), end
            recent = part if len(part) >= _RECENT_SAMPLES else np.concatenate([self._recent, part])
            self._recent = recent[-_RECENT_SAMPLES:].copy()
        return index, parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _has_the_grids_rate(self, stamp: Stamp) -> bool:
        return math.isclose(stamp.rate, self._grid.rate, rel_tol=_RATE_TOLERANCE)

    def _shift(self, stamp: Stamp, stop: int) -> tuple[int, int]:
        """Return the offset from the next sample's number to its grid index, and the number up to which that holds."""

        def shifts(sample: int) -> tuple[int, int]:
            """Return what to add to the sample's number to get its nearest grid index.

            The first value is for the sample's stamped time, and the second for that time less the allowed jitter.
            """
            time_ns = stamp.time_ns(sample)
            return self._grid.index(time_ns) - sample, self._grid.index(time_ns - self._jitter_ns) - sample

        first, (nearest, least) = self._next, shifts(self._next)
        if stamp.rate != self._grid.rate and shifts(stop - 1) != (nearest, least):
            stop = first + bisect_left(range(first, stop), True, key=lambda sample: shifts(sample) != (nearest, least))
        lapse = self._lapses.get(nearest - 1, first)
        shift, stop = (least, min(stop, lapse)) if least < nearest and lapse > first else (nearest, stop)
        self._lapses = {nearest - 1: lapse, nearest: stop + self._memory}
        return shift, stop

    def _moved(self, samples: F64, index: int) -> F64:
        """Return the grid values for samples that begin at grid index `index`. Fill a gap, and drop an overlap."""
        lacking = index - self._index
        if self._resampler:  # The resampler was still waiting for later samples, so the recent samples are moved too.
            self._resampler, again = None, self._recent[len(self._recent) - min(max(lacking, 0), len(self._recent)) :]
            samples, lacking = np.concatenate([again, samples]), lacking - len(again)
            if lacking > 0:
                return np.concatenate([np.full(lacking, samples[0]), samples])
        if lacking > 0:
            return np.concatenate([np.linspace(self._recent[-1], samples[0], lacking + 2)[1:-1], samples])
        return samples[-lacking:]

    def _resampled(self, samples: F64, stamp: Stamp) -> F64:
        step = stamp.rate / self._grid.rate
        if not self._resampler:
            self._resampled_stamp = stamp
            self._first_output, self._first_input = self._index, self._next - len(self._recent)
            self._resampler = Resampler(self._position(stamp, self._index), step)
            samples = np.concatenate([self._recent, samples])
        elif stamp != self._resampled_stamp:
            self._resampled_stamp, index = stamp, self._grid.index(stamp.start_ns)
            self._resampler.retime(index - self._first_output, self._position(stamp, index), step)
        return self._resampler(samples - self._level) + self._level

    def _position(self, stamp: Stamp, index: int) -> float:
        """Return the fractional position of a grid index among the resampler's input samples."""
        return stamp.sample - self._first_input + (self._grid.time_ns(index) - stamp.start_ns) * stamp.rate / NS
