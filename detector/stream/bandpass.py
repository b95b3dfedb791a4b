"""The causal band-pass that templates and data both go through."""

import math
from functools import cache

import numpy as np
import scipy.signal

from detector.arrays import F32, F64
from detector.jit import kernel

_CORNERS = 4


@cache
def _design(band: tuple[float, float], rate: float) -> F64:
    return np.ascontiguousarray(scipy.signal.butter(_CORNERS, band, "bandpass", fs=rate, output="sos"))


def settling_samples(band: tuple[float, float], rate: float) -> int:
    """After this many samples, what a restart leaves in the output has decayed by a factor of 1e12."""
    slowest = max(np.abs(np.roots(section[3:])).max() for section in _design(band, rate))
    return math.ceil(math.log(1e-12) / math.log(slowest))


class Bandpass:
    """A four-corner Butterworth filter that starts at rest."""

    def __init__(self, band: tuple[float, float], rate: float) -> None:
        self._sections = _design(band, rate)
        self._state = np.zeros((_CORNERS, 2))

    def __call__(self, samples: F64) -> F32:
        filtered = np.empty(len(samples), np.float32)
        _filter(self._sections, self._state, samples, filtered)
        return filtered


@kernel("void(f8[:, ::1], f8[:, ::1], f8[::1], f4[::1])")
def _filter(sections: F64, state: F64, samples: F64, filtered: F32) -> None:
    """`scipy.signal.sosfilt`, whose argument checks alone cost more than filtering a live packet."""
    for n in range(len(samples)):
        # The offset is too small to reach a float32. It keeps a silent channel's state from decaying into
        # denormal numbers, which are many times slower.
        value = samples[n]
        for k in range(_CORNERS):
            result = sections[k, 0] * value + state[k, 0]
            state[k, 0] = (sections[k, 1] * value + state[k, 1]) - sections[k, 4] * result
            state[k, 1] = (sections[k, 2] * value + 1e-200) - sections[k, 5] * result
            value = result
        filtered[n] = value
