"""What a file says of one event, before it is joined with other files and checked."""

import re
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from detector.catalog.event import Station
from detector.core.datatypes.place import Place
from detector.core.datatypes.timebase import NS, parse_time
from detector.core.io.errors import InputError

# How far a pick may lie from its origin. An automatic origin may be seconds late, and S crosses the Earth in this time.
MOST_EARLY_NS, MOST_LATE_NS = 10 * NS, 1800 * NS

# Amplitudes (IAML, AMB, IVmB_BB, MLv), coda ends, azimuths, spectra and windows.
_NO_ARRIVAL = re.compile(
    r"I?[AV]M.*|IA.*|A[A-Z]?|M([LWSBDC]\w?)?|[CDFN]|(END|FIN|DUR|BAZ|SPEC|NOISE|DET).*|.*(AMP|MAX|CODA).*",
    re.IGNORECASE,
)
_DIRECT = re.compile(r"[IE]?(P[GNB*1]?|S[GNBHV*1]?)", re.IGNORECASE)


class NotACatalog(InputError):
    """The file is something else, rather than a damaged catalogue."""


class Reading(NamedTuple):
    station: Station
    label: str  # The phase, as the file names it.
    time_ns: int
    weighted: bool = True

    @property
    def usable(self) -> bool:
        return self.weighted and not _NO_ARRIVAL.fullmatch(self.label)


@dataclass
class Entry:
    path: Path
    where: str  # Such as "line 3".
    time_ns: int | None = None  # Of the origin. Picks may come without one.
    id: str = ""
    key: str = ""  # An associator's running number, which ties picks to an origin but may recur.
    place: Place | None = None
    magnitude: float | None = None
    magnitude_type: str | None = None
    readings: list[Reading] = field(default_factory=list)
    associated: bool = True  # Otherwise the readings belong to any number of events.

    @property
    def start_ns(self) -> int:
        """The origin time, or else the earliest pick."""
        if self.time_ns is not None:
            return self.time_ns
        return min(reading.time_ns for reading in [r for r in self.readings if r.usable] or self.readings)


@lru_cache(maxsize=1024)
def phase_of(label: str) -> str | None:
    """P or S for a direct or head wave, also behind the letter for its onset."""
    found = _DIRECT.fullmatch(label)
    return found[1][0].upper() if found else None


def time_of(year: str, month: str, day: str, hour: str, minute: str, seconds: float) -> int:
    """Locators write seconds below 0 and from 60 on. Raises ValueError."""
    if not -60 < seconds < 1000:
        raise ValueError(f"{seconds:g} is not a number of seconds")
    minute_ns = parse_time(f"{int(year):04}-{int(month)}-{int(day)} {int(hour)}:00") + int(minute) * 60 * NS
    return minute_ns + round(seconds * NS)


def numbered_lines(text: str) -> list[tuple[int, str]]:
    """Those that are not blank."""
    lines = (line.rstrip(" \t\xa0\x1a").lstrip("\ufeff") for line in text.split("\n"))
    return [(number, line) for number, line in enumerate(lines, 1) if line]


def format_error(path: Path, number: int, line: str, form: str, cause: object = "") -> InputError:
    return InputError(f"{path}: line {number}: {line.strip()!r:.100} does not fit {form}{cause and ': '}{cause}")
