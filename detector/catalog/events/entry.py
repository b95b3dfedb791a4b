"""This module defines the entry, which is what one file says of one event, and helpers for the formats' readers."""

import re
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from detector.catalog.event import Station
from detector.core.datatypes.place import Place
from detector.core.datatypes.timebase import NS, parse_time
from detector.core.io.errors import InputError

# A pick may lie this far before and after its origin time. An automatic origin may be seconds late, and S crosses the
# Earth within the second limit.
MOST_EARLY_NS, MOST_LATE_NS = 10 * NS, 1800 * NS

# These labels mark no arrival, but amplitudes (IAML, AMB, IVmB_BB, MLv), coda ends, azimuths, spectra and windows.
_NO_ARRIVAL = re.compile(
    r"I?[AV]M.*|IA.*|A[A-Z]?|M([LWSBDC]\w?)?|[CDFN]|(END|FIN|DUR|BAZ|SPEC|NOISE|DET).*|.*(AMP|MAX|CODA).*",
    re.IGNORECASE,
)
_DIRECT = re.compile(r"[IE]?(P[GNB*1]?|S[GNBHV*1]?)", re.IGNORECASE)


class NotACatalog(InputError):
    """NotACatalog is raised for a file that is not a catalogue at all, as opposed to a damaged catalogue."""


class Reading(NamedTuple):
    """A reading is a time that a catalogue lists at a station: a pick, or another measurement such as an amplitude."""

    station: Station
    label: str  # This is the phase as the file names it.
    time_ns: int
    weighted: bool = True  # This is False if the file rejects the reading or gives it no weight.

    @property
    def usable(self) -> bool:
        """Return whether the reading is a phase arrival to which the catalogue has not given zero weight."""
        return self.weighted and not _NO_ARRIVAL.fullmatch(self.label)


@dataclass
class Entry:
    """An entry is what one file says of one event, before the entry is joined with other files' entries and checked."""

    path: Path
    where: str  # Messages name this place in the file, such as "line 3".
    time_ns: int | None = None  # This is the origin time. Picks may come without an origin.
    id: str = ""
    key: str = ""  # This is an associator's running number, which ties picks to an origin but may recur.
    place: Place | None = None
    magnitude: float | None = None
    magnitude_type: str | None = None
    readings: list[Reading] = field(default_factory=list)
    associated: bool = True  # If this is False, the readings may belong to any number of events.

    @property
    def start_ns(self) -> int:
        """Return the origin time, or else the time of the earliest pick."""
        if self.time_ns is not None:
            return self.time_ns
        return min(reading.time_ns for reading in [r for r in self.readings if r.usable] or self.readings)


@lru_cache(maxsize=1024)
def phase_of(label: str) -> str | None:
    """Return "P" or "S" for the label of a direct or head wave, such as Pg or ISn, and None for any other label."""
    found = _DIRECT.fullmatch(label)
    return found[1][0].upper() if found else None


def time_of(year: str, month: str, day: str, hour: str, minute: str, seconds: float) -> int:
    """Return the nanoseconds since 1970 for a date and a time of day. Raise ValueError if they are impossible.

    The seconds may be negative or reach 60 and more, because location programs write such values.
    """
    if not -60 < seconds < 1000:
        raise ValueError(f"{seconds:g} is not a number of seconds")
    minute_ns = parse_time(f"{int(year):04}-{int(month)}-{int(day)} {int(hour)}:00") + int(minute) * 60 * NS
    return minute_ns + round(seconds * NS)


def numbered_lines(text: str) -> list[tuple[int, str]]:
    """Return the text's lines that are not blank, each with its line number counted from 1."""
    lines = (line.rstrip(" \t\xa0\x1a").lstrip("\ufeff") for line in text.split("\n"))
    return [(number, line) for number, line in enumerate(lines, 1) if line]


def format_error(path: Path, number: int, line: str, form: str, cause: object = "") -> InputError:
    """Return an InputError which says that line `number` of a file does not fit the format named by `form`."""
    return InputError(f"{path}: line {number}: {line.strip()!r:.100} does not fit {form}{cause and ': '}{cause}")
