"""Spikes and filled gaps in one channel's raw samples.

A digitiser's anti-alias filter keeps real motion from leaping and coming straight back, and from standing still.
Only a sample that leaps or repeats its predecessor has to wait for later ones, so ordinary data is not delayed.
"""

from typing import NamedTuple

import numpy as np

from detector.core.compute.jit import kernel
from detector.core.datatypes.arrays import F64, I64

LONGEST_PLATEAU = 127  # Clipping holds a value too, but for less than half a period.
SHORTEST_FILL = 3
SHORTEST_HELD_FILL = 16  # Without a leap into it. Quiet counts repeat a few times, also just before an onset.
_LEAP = 12.0  # Times the largest recent step.
_FORGETTING = 0.98
_FORGETTING_IF = np.array([1.0, _FORGETTING])  # By whether the sample moved.
_WARM_STEPS = 8
_LONGEST_SPIKE, _CALM_SAMPLES = 2, 4
_CALM = 0.25  # Of a spike's height: how near the samples after it come back.
# The state is the last sample, the largest recent step, the number of steps, and the value and length of any fill.
_FRESH = (np.nan, 0.0, 0.0, np.nan, 0.0)


class Screened(NamedTuple):
    samples: F64  # With spikes bridged, and NaN for fill.
    spikes: int
    filled: int


class GlitchScreen:
    """How the samples are divided among the calls changes nothing.

    The screen starts afresh after a long gap or a long fill, just as it would in a search that began there.
    """

    def __init__(self) -> None:
        self.held: F64 = np.empty(0)
        self._state = np.array(_FRESH)

    def skip(self, count: int) -> None:
        """So many samples are missing. Call it only when no sample is held."""
        if count >= LONGEST_PLATEAU:
            self._state = np.array(_FRESH)

    def __call__(self, samples: F64, *, last: bool = False) -> Screened:
        """The samples that are now decided. It may change `samples`. With `last`, none is held back."""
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
    """Returns how many samples are decided."""
    before, scale, steps, fill, filled = state
    at, size = 0, len(samples)
    while at < size:
        repeats = 0
        while (
            at < size and fill != fill
        ):  # Most samples do not leap, and repeat only a few times. That takes no branch.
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
