"""This module resamples a stream between any two rates with a windowed sinc, without shifting the signal in time."""

import math

import numpy as np

from detector.core.compute.jit import kernel
from detector.core.datatypes.arrays import F64

_LOBES = 24  # The sinc has this many zero crossings on each side.
_STEPS = 512  # The table has this many entries from one zero crossing to the next.
_CUTOFF = 0.9  # The cutoff is this fraction of the lower Nyquist frequency, so that the transition band ends there.
_ARGUMENTS = np.arange(_LOBES * _STEPS + 1) / _STEPS
_SINC = np.append(np.sinc(_ARGUMENTS) * np.kaiser(2 * len(_ARGUMENTS) - 1, 7.5)[len(_ARGUMENTS) - 1 :], 0.0)


class Resampler:
    """A resampler interpolates a stream, so that output `k` is the input's value at position `first + k * step`.

    Positions count input samples, and the input is zero before its start. An output appears once all the inputs that it
    needs have arrived, so the result does not depend on how the input is split.
    """

    def __init__(self, first: float, step: float) -> None:
        # Each entry is an output's number, that output's position, and the step from there on.
        self._timings = [(0, first, step)]
        self._scale = _CUTOFF / max(step, 1.0)
        self._reach = math.ceil(_LOBES / self._scale) + 1
        self._held = np.zeros(self._reach)
        self._held_from = -self._reach
        self._done = 0

    def retime(self, output: int, position: float, step: float) -> None:
        """Follow a new time stamp, by placing output number `output` at `position` and going on by `step`.

        The position must be near the position that the old timing would give.
        """
        self._timings = [*(timing for timing in self._timings if timing[0] < output), (output, position, step)]

    def __call__(self, samples: F64) -> F64:
        held = np.concatenate([self._held, samples])
        last_position, parts = self._held_from + len(held) - 1 - self._reach, []
        while True:
            (output, first, step), *later = self._timings
            stop = output + math.floor((last_position - first) / step) + 1
            stop = max(self._done, min(stop, later[0][0]) if later else stop)
            parts.append(first + np.arange(self._done - output, stop - output) * step)
            self._done = stop
            if not later or stop < later[0][0]:
                break
            self._timings = later
        positions = np.concatenate(parts)
        resampled = np.empty(len(positions))
        _interpolate(held, self._held_from, positions, self._scale, _SINC, resampled)
        next_position = min(first + (stop - output) * step, last_position)
        keep_from = max(self._held_from, math.floor(next_position) - 2 * self._reach)
        self._held, self._held_from = held[keep_from - self._held_from :].copy(), keep_from
        return resampled


@kernel("void(f8[::1], i8, f8[::1], f8, f8[::1], f8[::1])")
def _interpolate(samples: F64, first: int, positions: F64, scale: float, sinc: F64, resampled: F64) -> None:
    reach = _LOBES / scale
    for k in range(len(positions)):
        total = weights = 0.0
        for n in range(math.ceil(positions[k] - reach), math.floor(positions[k] + reach) + 1):
            entry = abs(n - positions[k]) * scale * _STEPS
            below = min(int(entry), len(sinc) - 2)
            weight = sinc[below] + (entry - below) * (sinc[below + 1] - sinc[below])
            total += weight * samples[n - first]
            weights += weight
        resampled[k] = total / weights
