"""This module defines the period of time that a page's panels show, and divides that period into bins."""

from typing import NamedTuple

import numpy as np

from detector.core.datatypes.arrays import F64, I64
from detector.core.datatypes.timebase import DAY_NS, NS, format_time
from detector.pages.panels import Json

_UNITS = {"µs": 10**3, "ms": 10**6, "s": NS, "min": 60 * NS, "h": 3600 * NS, "d": DAY_NS}
_MULTIPLES = {"s": (1, 2, 5, 10, 30), "min": (1, 2, 5, 10, 30), "h": (1, 2, 3, 6, 12)}
_STEPS = [
    (multiple * size, f"{multiple} {unit}")
    for unit, size in _UNITS.items()
    for multiple in _MULTIPLES.get(unit, (1, 2, 5, 10, 20, 50, 100, 200, 500))
]


class Period(NamedTuple):
    """A period is the stretch of time that the panels show.

    A browser's numbers cannot hold nanoseconds since 1970, so the panels count seconds from the period's start.
    """

    start_ns: int
    end_ns: int

    def seconds(self, time_ns: I64) -> F64:
        """Return the times as seconds from the period's start.

        Whole seconds are subtracted separately, because a wrong clock can make a difference too large for 64 bits.
        """
        seconds: F64 = (time_ns // NS - self.start_ns // NS) + (time_ns % NS - self.start_ns % NS) / NS
        return seconds

    def bins(self, most: int) -> tuple[I64, str]:
        """Cover the period with up to about `most` bins of a round duration, such as "5 min".

        Return the bins' edges in nanoseconds, and the duration as text.
        """
        width, name = next((one for one in _STEPS if most * one[0] >= self.end_ns - self.start_ns), _STEPS[-1])
        return np.arange(self.start_ns // width, self.end_ns // width + 2) * width, name

    def to_json(self) -> Json:
        """Return the period's start, as milliseconds and as a label rounded to the microsecond, and its length."""
        seconds = (self.end_ns - self.start_ns) / NS
        return {
            "start": format_time((self.start_ns + 500) // 1000 * 1000),
            "start_ms": self.start_ns / 10**6,
            "seconds": seconds,
        }
