"""This module holds the causal band-pass filter that is applied to both templates and data."""

import math
from functools import cache

import numpy as np

from detector.core.compute.jit import kernel
from detector.core.datatypes.arrays import F32, F64

_CORNERS = 4
# This offset is too small to show in a float32. It keeps the filter's state on a silent channel from decaying
# into denormal numbers, which are many times slower.
_FLOOR = 1e-200


@cache
def _design(band: tuple[float, float], rate: float) -> F64:
    """Return the second-order sections of the Butterworth band-pass, as rows of (gain, a1, a2).

    Each section is gain (1 - z^-2) / (1 + a1 z^-1 + a2 z^-2). The filter equals that of `scipy.signal.butter`, whose
    import takes 0.8 s, or 9% of the benchmark on the simulated laboratory rig.
    """
    low, high = np.tan(np.pi * np.array(band) / rate)
    half = (high - low) / 2 * np.exp(1j * np.pi * (2 * np.arange(_CORNERS // 2) + _CORNERS + 1) / (2 * _CORNERS))
    # Low and high poles alternate. Two low poles in a row would lose a wide band's upper part to rounding.
    analogue = (half[:, None] + np.sqrt(half**2 - low * high)[:, None] * [1, -1]).ravel()
    poles = (1 + analogue) / (1 - analogue)
    return np.column_stack([(high - low) / abs(1 - analogue) ** 2, -2 * poles.real, abs(poles) ** 2])


def power_response(band: tuple[float, float], rate: float, cycles: F64) -> F64:
    """Return the filter's squared gain at the frequencies `cycles`, which are given in cycles per sample."""
    delay, (gain, first, second) = np.exp(-2j * np.pi * cycles)[:, None], _design(band, rate).T
    power: F64 = abs((gain * (1 - delay**2) / (1 + first * delay + second * delay**2)).prod(axis=1)) ** 2
    return power


@cache
def settling_samples(band: tuple[float, float], rate: float) -> int:
    """Return the number of samples in which the filter's start-up transient decays by a factor of 1e12."""
    slowest = math.sqrt(_design(band, rate)[:, 2].max())
    return math.ceil(math.log(1e-12) / math.log(slowest))


class Bandpass:
    """This is a four-corner Butterworth band-pass that starts at rest, and keeps its state from call to call."""

    def __init__(self, band: tuple[float, float], rate: float) -> None:
        self._sections = _design(band, rate)
        # The rows hold the last two inputs of each section, and then the last two outputs of the final section.
        self._state = np.zeros((_CORNERS + 1, 2))

    def __call__(self, samples: F64, level: float = 0.0) -> F32:
        """Subtract `level` from the next samples, and return the filtered result."""
        filtered = np.empty(len(samples), np.float32)
        _filter(self._sections, self._state, samples, level, filtered)
        return filtered


@kernel("void(f8[:, ::1], f8[:, ::1], f8[::1], f8, f4[::1])", fuse=True, leaf=True)
def _filter(sections: F64, state: F64, samples: F64, level: float, filtered: F32) -> None:
    """Run the samples through the four sections into `filtered`, and update `state`.

    The sections are in direct form, in which only one operation has to wait for the previous output. The sections are
    written out one by one, so that their state stays in registers.
    """
    (ga, a1, a2), (gb, b1, b2), (gc, c1, c2), (gd, d1, d2) = sections[0], sections[1], sections[2], sections[3]
    (x1, x2), (p1, p2), (q1, q2), (r1, r2), (s1, s2) = state[0], state[1], state[2], state[3], state[4]
    gain = ga * gb * gc * gd
    for n in range(len(samples)):
        x = samples[n] - level
        p = (x - x2 + _FLOOR) - a2 * p2 - a1 * p1
        q = (p - p2 + _FLOOR) - b2 * q2 - b1 * q1
        r = (q - q2 + _FLOOR) - c2 * r2 - c1 * r1
        s = (r - r2 + _FLOOR) - d2 * s2 - d1 * s1
        filtered[n] = gain * s
        x1, x2, p1, p2, q1, q2, r1, r2, s1, s2 = x, x1, p, p1, q, q1, r, r1, s, s1
    for row, (last, before) in enumerate(((x1, x2), (p1, p2), (q1, q2), (r1, r2), (s1, s2))):
        state[row, 0], state[row, 1] = last, before
