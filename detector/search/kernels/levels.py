"""What the two kernels of the coherent pass share: the envelope's transform, and how high a pair must reach."""

from typing import NamedTuple

import numpy as np

from detector.core.compute.jit import kernel, record
from detector.core.datatypes.arrays import F64
from detector.search.kernels.fft import Plan
from detector.search.kernels.templates import Thresholds


@record("Plan", "i8", "i8", "f8")
class Envelope(NamedTuple):
    """The inverse transform that some templates share. Its modulus is the envelope of their correlation."""

    plan: Plan
    fold: int  # It takes every so many bins, which lays as many stretches of lags over each other.
    samples: int  # That lie in a hop.
    stride: float  # Lags from one to the next.


@record("Thresholds", "f8[::1]", "f8[::1]", "f8[::1]")
class Levels(NamedTuple):
    thresholds: Thresholds
    share: F64  # [template] the integer sum that one trace at a threshold of 1 must reach
    sampling: F64  # [template] the least share of a peak that the envelope's nearest sample has
    folding: F64  # [template] what the folded lags of one trace may take from a peak


@kernel("UniTuple(f8, 2)(Levels, i8, i8, i8)", leaf=True)
def levels_of(levels: Levels, template: int, traces: int, states: int) -> tuple[float, float]:
    """What a pair's summed correlation must reach, and what the square of its envelope must.

    `states` is the sum of its segments'. One that is only partly live adds, but does not dilute.
    """
    fixed, by_noise, min_channels = levels.thresholds
    live, usable = max(states >> 16, min_channels), states & 0xFFFF
    if usable < min_channels:
        return np.inf, np.inf
    least = levels.share[template] * live * max(fixed, by_noise[template] * np.sqrt(traces / live))
    return least, (max(least - levels.folding[template] * np.sqrt(usable), 0.0) * levels.sampling[template]) ** 2
