"""How often chance reaches a level, from the highest peaks that it gave in a sample."""

import math
from dataclasses import dataclass

import numpy as np

from detector.core.datatypes.arrays import F64

_COUNTED_PEAKS = 20  # A level that so many peaks reach needs no extrapolation.


@dataclass(frozen=True)
class Tail:
    """The count of a Gaussian process's peaks falls exponentially with the square of their height.

    Noise that changes with time, and templates that differ, make it a mixture of such processes, which falls more
    slowly. So the power of the height is taken as 1.5.
    """

    peaks: F64  # From the highest down.
    weights: F64  # What each counts for.
    fitted: int  # How many of them give the slope.

    POWER = 1.5

    @property
    def _slope(self) -> float:
        heights = self.peaks[: self.fitted + 1] ** self.POWER
        # A few outliers, such as glitches, must not flatten it.
        spared = self.fitted // 20
        excess = np.minimum(heights[:-1], heights[spared]) - heights[-1]
        return (self.fitted - spared) / max(float(excess.sum()), 1e-9)

    @property
    def _anchor(self) -> tuple[float, float]:
        """The count and the height from which it extrapolates."""
        count = min(_COUNTED_PEAKS, self.fitted)
        return float(self.weights[:count].sum()), float(self.peaks[count - 1])

    def count(self, level: float) -> float:
        """Of the peaks that are to be expected at or above it, in as much data as the sample."""
        count, height = self._anchor
        if level <= height:
            return float(self.weights[self.peaks >= level].sum())
        return count * math.exp(-self._slope * (level**self.POWER - height**self.POWER))

    def level(self, count: float) -> float:
        """That so many peaks reach."""
        known, height = self._anchor
        if count >= known:
            return float(np.interp(count, np.cumsum(self.weights), self.peaks))
        return float((height**self.POWER + math.log(known / count) / self._slope) ** (1 / self.POWER))
