"""This module parses, formats and converts times, which are integer nanoseconds since 1970 (UTC) or sample counts.

Seconds in a float could not tell apart the samples of a 10 MHz record.
"""

import re
from datetime import UTC, datetime, timedelta
from fractions import Fraction
from functools import lru_cache

NS = 1_000_000_000
DAY_NS = 86_400 * NS
# Times are limited to the years 1684 to 2255. That is well inside int64, so adding a duration cannot overflow.
LIMIT_NS = 9 * 10**18

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_TIME = re.compile(
    r"""(\d{4})(?:[-/.](\d\d?)[-/.](\d\d?)|(\d\d)(\d\d))
    (?:(?:T|\s+)(?:(\d\d?):(\d\d)(?::(\d\d))?|(\d\d)(\d\d)(\d\d))(?:(?<=\d\d\d\d|\d:\d\d)[.,](\d+))?)?
    \s*(?:Z|UTC|GMT|([+-])(\d\d)(?::?([0-5]\d))?)?""",
    re.VERBOSE | re.IGNORECASE,
)


class Grid:
    """A grid converts exactly between times and sample indices at one sampling rate.

    Sample `n` lies `n / rate` seconds after the start of 1970, so all streams of one rate share one numbering.
    """

    def __init__(self, rate: float) -> None:
        self.rate = rate
        period = NS / Fraction(repr(float(rate)))
        self._ns, self._samples = period.numerator, period.denominator

    def index(self, time_ns: int) -> int:
        """Return the index of the sample that is nearest to a time."""
        return (2 * time_ns * self._samples + self._ns) // (2 * self._ns)

    def time_ns(self, index: int) -> int:
        return (2 * index * self._ns + self._samples) // (2 * self._samples)


def to_ns(seconds: float) -> int:
    return round(seconds * NS)


def rate_of(period: float) -> float:
    """Return the rate in Hz with the fewest digits that fits a float32 sampling interval: 100, not 100.0000022.

    Raise ValueError if the interval, in seconds, is not plausible.
    """
    if not 1e-12 < period < 1e6:
        raise ValueError(f"the sampling interval is {period}")
    candidates = (float(f"{1 / period:.{digits}g}") for digits in range(1, 10))
    return next(rate for rate in candidates if abs(rate * period - 1) < 1.5e-7)


def parse_epoch(text: str) -> int:
    """Parse a number of seconds since 1970, and return nanoseconds. Raise ValueError for any other text.

    A number of 1e10 or more, which would be past the year 2286, is read as milli-, micro- or nanoseconds.
    """
    if not re.fullmatch(r"[+-]?\d{1,20}(\.\d{0,30})?([eE]\+?[01]?\d)?", text, re.ASCII):
        raise ValueError(f"{text!r:.60} is not a number of seconds since 1970")
    seconds = Fraction(text)
    while abs(seconds) >= 10**10:
        seconds /= 1000
    if abs(seconds) * NS >= LIMIT_NS:
        raise ValueError(f"{text!r} is outside the years 1685 to 2254")
    return round(seconds * NS)


def parse_time(text: str, *, needs_clock: bool = False) -> int:
    """Parse a date and time that begins with the year, and return nanoseconds since 1970.

    The time is UTC unless the text has an offset. Raise ValueError for an invalid time, and with `needs_clock` also for
    a date that has no time of day.
    """
    match = _TIME.fullmatch(text.strip())
    if not match or (match[12] and not (match[8] or match[11])):
        raise ValueError(f"{text!r} is not a time like 2024-01-31T12:00:00.25Z (the year comes first)")
    if needs_clock and not (match[6] or match[9]):
        raise ValueError(f"{text!r} has no time of day")
    year, month, day = int(match[1]), int(match[2] or match[4]), int(match[3] or match[5])
    hour, minute, second = (int(match[i] or match[i + 3] or 0) for i in (6, 7, 8))
    carried = int(second == 60)  # Second 60 is a leap second, or comes from rounding a value such as 59.996.
    try:
        moment = datetime(year, month, day, hour, minute, second - carried, tzinfo=UTC)
    except ValueError as error:
        raise ValueError(f"{text!r} is not a time: {error}") from None
    offset = int(match[14] or 0) * 3600 + int(match[15] or 0) * 60
    seconds = (moment - _EPOCH) // timedelta(seconds=1) + carried + (offset if match[13] == "-" else -offset)
    if abs(seconds) * NS >= LIMIT_NS:
        raise ValueError(f"{text!r} is outside the years 1685 to 2254")
    return seconds * NS + int((match[12] or "")[:9].ljust(9, "0"))


def format_time(time_ns: int) -> str:
    """Format a time as ISO 8601 in UTC, with nine decimals."""
    seconds, fraction = divmod(time_ns, NS)
    return f"{_whole_seconds(seconds)}.{fraction:09d}Z"


@lru_cache(maxsize=256)
def _whole_seconds(seconds: int) -> str:
    return f"{_EPOCH + timedelta(seconds=seconds):%Y-%m-%dT%H:%M:%S}"


def compact_time(time_ns: int) -> str:
    """Format a time as ISO 8601 without hyphens and colons, for use in ids and file names."""
    return format_time(time_ns).replace("-", "").replace(":", "")
