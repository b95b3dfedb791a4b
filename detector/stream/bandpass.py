"""The causal band-pass that templates and data both go through."""

import math
from functools import cache

import numpy as np

from detector.arrays import F32, F64
from detector.jit import kernel

_CORNERS = 4


@cache
def _design(band: tuple[float, float], rate: float) -> F64:
    """The filter of `scipy.signal.butter`, whose import would be a third of the start-up.

    Rows of (gain, a1, a2): each section is gain (1 - z^-2) / (1 + a1 z^-1 + a2 z^-2).
    """
    low, high = np.tan(np.pi * np.array(band) / rate)
    half = (high - low) / 2 * np.exp(1j * np.pi * (2 * np.arange(_CORNERS // 2) + _CORNERS + 1) / (2 * _CORNERS))
    # Low and high poles take turns. Two low ones in a row would lose a wide band's upper part to rounding.
    analogue = (half[:, None] + np.sqrt(half**2 - low * high)[:, None] * [1, -1]).ravel()
    poles = (1 + analogue) / (1 - analogue)
    return np.column_stack([(high - low) / abs(1 - analogue) ** 2, -2 * poles.real, abs(poles) ** 2])


def settling_samples(band: tuple[float, float], rate: float) -> int:
    """After this many samples, what a restart leaves in the output has decayed by a factor of 1e12."""
    slowest = math.sqrt(_design(band, rate)[:, 2].max())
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


@kernel("UniTuple(f8, 3)(f8, f8, f8, UniTuple(f8, 3))")
def _section(value: float, first: float, second: float, taps: tuple[float, float, float]) -> tuple[float, float, float]:
    """The output and the next state."""
    scaled = taps[0] * value
    result = scaled + first
    # The offset is too small to reach a float32. It keeps a silent channel's state from decaying into denormal
    # numbers, which are many times slower.
    return result, second - taps[1] * result, (1e-200 - scaled) - taps[2] * result


@kernel("void(f8[:, ::1], f8[:, ::1], f8[::1], f4[::1])")
def _filter(sections: F64, state: F64, samples: F64, filtered: F32) -> None:
    """The four sections are spelt out, so that their state stays in registers."""
    a, b, c, d = [(sections[k, 0], sections[k, 1], sections[k, 2]) for k in range(_CORNERS)]
    (a1, a2), (b1, b2), (c1, c2), (d1, d2) = state[0], state[1], state[2], state[3]
    for n in range(len(samples)):
        value, a1, a2 = _section(samples[n], a1, a2, a)
        value, b1, b2 = _section(value, b1, b2, b)
        value, c1, c2 = _section(value, c1, c2, c)
        filtered[n], d1, d2 = _section(value, d1, d2, d)
    state[0], state[1], state[2], state[3] = (a1, a2), (b1, b2), (c1, c2), (d1, d2)
