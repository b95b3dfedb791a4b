"""This module finds spikes, and gaps that were filled with a constant ("fill"), in one channel's raw samples.

A digitiser's anti-alias filter keeps real motion from leaping and coming straight back, and from standing still. Only a
sample that leaps, or repeats the sample before, has to wait for later samples, so ordinary data is not delayed.
"""

from typing import NamedTuple

import numpy as np

from detector.core.compute.jit import kernel
from detector.core.datatypes.arrays import F64, I64

# A value that repeats this often is fill. Clipping holds a value too, but for less than half a period.
LONGEST_PLATEAU = 127
SHORTEST_FILL = 3
# This many repeats are fill if a leap ends them, although no leap began them. Quiet counts repeat a few times, also
# just before an onset.
SHORTEST_HELD_FILL = 16
_LEAP = 12.0  # A leap is a step of more than this many times the largest recent step.
_FORGETTING = 0.98
_FORGETTING_IF = np.array([1.0, _FORGETTING])  # The index is 1 if the sample differs from the sample before.
_WARM_STEPS = 8
_LONGEST_SPIKE, _CALM_SAMPLES = 2, 4
_CALM = 0.25  # After a spike, the samples return to within this fraction of the spike's height.
# The state is the last sample, the largest recent step, the number of steps, and the value and length of any fill.
_FRESH = (np.nan, 0.0, 0.0, np.nan, 0.0)


class Screened(NamedTuple):
    """These are the samples after the repair of glitches, with the counts of spikes and of constant gap fill."""

    samples: F64  # Spikes have been interpolated, and fill has become NaN.
    spikes: int
    filled: int


class GlitchScreen:
    """A glitch screen interpolates over spikes in one channel, and replaces gaps filled with a constant by NaN.

    The result does not depend on how the samples are divided among the calls. The screen starts afresh after a long gap
    or a long constant run, just as in a search that began there.
    """

    def __init__(self) -> None:
        self.held: F64 = np.empty(0)
        self._state = np.array(_FRESH)

    def skip(self, count: int) -> None:
        """Note that `count` samples are missing from the stream. Call this only when no sample is held back."""
        if count >= LONGEST_PLATEAU:
            self._state = np.array(_FRESH)

    def __call__(self, samples: F64, *, last: bool = False) -> Screened:
        """Take the next samples, and return all samples that can now be judged. `samples` may be changed in place.

        A possible glitch is held back for the next call, unless `last` is true.
        """
        samples = np.concatenate([self.held, samples]) if len(self.held) else samples
        counts = np.zeros(2, np.int64)
        decided = _screen(samples, self._state, last, counts)
        self.held = samples[decided:].copy()
        return Screened(samples[:decided], int(counts[0]), int(counts[1]))


@kernel("i8(f8[::1], i8, f8)")
def _spike_length(samples: F64, at: int, before: float) -> int:
    for length in range(1, _LONGEST_SPIKE + 1):
        furthest = 0.0 if at + length < len(samples) else np.inf
        for n in range(at + length, min(at + length + _CALM_SAMPLES, len(samples))):
            furthest = max(furthest, abs(samples[n] - before))
        if furthest < _CALM * abs(samples[at] - before):
            return length
    return 0


@kernel("i8(f8[::1], f8[::1], b1, i8[::1])")
def _screen(samples: F64, state: F64, last: bool, counts: I64) -> int:
    """Repair the samples in place, and return how many have been judged.

    The numbers of samples that were spikes, and that were a constant filling a gap, are added to `counts`.
    """
    before, scale, steps, fill, filled = state
    at, size = 0, len(samples)
    while at < size:
        repeats = 0
        # This fast loop passes ordinary samples, which neither leap nor repeat for long, with few branches.
        while at < size and fill != fill:
            value = samples[np.uint64(at)]
            step = abs(value - before)
            if not step <= _LEAP * scale:
                repeats = 0
                break
            moved = step > 0
            scale, steps = max(step, scale * _FORGETTING_IF[np.uint64(moved)]), steps + moved
            before, at, repeats = value, at + 1, (repeats + 1) * (not moved)
            if repeats == SHORTEST_HELD_FILL:
                break
        at -= repeats
        if at == size:
            break
        value = samples[at]
        if value == fill:
            samples[at], before, filled = np.nan, np.nan, filled + 1
            if filled >= LONGEST_PLATEAU:
                scale = steps = 0.0
            counts[1] += 1
            at += 1
            continue
        fill, filled, step, stop = np.nan, 0.0, abs(value - before), at + 1
        leaps = step > _LEAP * scale and steps >= _WARM_STEPS
        if leaps or step == 0:
            while stop < size and stop - at < LONGEST_PLATEAU and samples[stop] == value:
                stop += 1
            needed = max(stop + 1, at + leaps * (_LONGEST_SPIKE + _CALM_SAMPLES))
            if stop - at < LONGEST_PLATEAU and needed > size and not last:
                break
            leaps_out = stop < size and abs(samples[stop] - value) > _LEAP * scale and steps >= _WARM_STEPS
            if stop - at >= (SHORTEST_FILL if leaps else SHORTEST_HELD_FILL if leaps_out else LONGEST_PLATEAU):
                fill = value
                continue
            length = _spike_length(samples, at, before) if leaps else 0
            if length:
                for n in range(length):
                    samples[at + n] = before + (samples[at + length] - before) * (n + 1) / (length + 1)
                counts[0] += length
                at += length
                before = samples[at - 1]
                continue
        if step > 0:
            scale, steps = max(step, scale * _FORGETTING), steps + 1
        before, at = value, stop
    state[0], state[1], state[2], state[3], state[4] = before, scale, steps, fill, filled
    return at
