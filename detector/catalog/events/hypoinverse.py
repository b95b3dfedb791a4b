"""This module reads Hypoinverse's summary and archive files, and HYPO71's summary files.

Years must have four digits, as in the files that the NCEDC gives.
"""

import re
from collections.abc import Iterator
from pathlib import Path

from detector.catalog.events.entry import Entry, Reading, format_error, numbered_lines, time_of
from detector.catalog.events.listings import MAGNITUDE_LETTERS
from detector.core.datatypes.place import Place

_DATE = r"(?:19|20)\d\d[ 01]\d[ 0-3]\d"
_SUMMARY = re.compile(rf"{_DATE}[ 0-2]\d[ 0-5]\d[ \d.]{{4}}[ \d]{{2}}[ NSns][ \d.]{{4}}[ \d]{{3}}[ EWew][ \d.]{{4}}")
_HYPO71 = re.compile(rf"{_DATE} [ 0-2]\d[ 0-5]\d[ \d-]{{3}}\.\d\d[ \d]{{3}}[ NS-][ \d]{{2}}\.\d\d[ \d]{{4}}[ EW-]")
_STATION = re.compile(rf"\S.{{16}}{_DATE}[ 0-2]\d[ 0-5]\d")
_TERMINATOR = re.compile(r" {4}[ \d.NSEW-]*$")
_WIDTH, _MOST_TITLE_LINES = 150, 60
_NAME = "Hypoinverse's format"


def entries(path: Path, text: str) -> list[Entry] | None:
    """Return an entry for each event in a Hypoinverse or HYPO71 file, or None if most lines are of another format.

    Hypoinverse's shadow lines, which begin with `$`, are skipped.
    """
    lines = [(number, line.ljust(_WIDTH)) for number, line in numbered_lines(text) if line[0] not in "$#"]
    heads = (
        at for at, (_, line) in enumerate(lines[:_MOST_TITLE_LINES]) if _SUMMARY.match(line) or _HYPO71.match(line)
    )
    if (start := next(heads, None)) is None:
        return None
    lines = [(n, line) for at, (n, line) in enumerate(lines) if at >= start or re.match(r"\d{6}", line)]
    kinds = [next((k for k in (_SUMMARY, _HYPO71, _STATION, _TERMINATOR) if k.match(line)), None) for _, line in lines]
    if 2 * kinds.count(None) > len(lines):
        return None
    found: list[Entry] = []
    for (number, line), kind in zip(lines, kinds, strict=True):
        try:
            if kind in (_SUMMARY, _HYPO71):
                found.append((_summary if kind is _SUMMARY else _hypo71)(Entry(path, f"line {number}"), line))
            elif not kind or not found:
                raise format_error(path, number, line, f"{_NAME}, as the other lines do")
            elif kind is _STATION:
                found[-1].readings += _readings(line)
            else:
                found[-1].id = found[-1].id or line[62:72].strip()
        except ValueError as error:
            raise format_error(path, number, line, _NAME, error) from None
    return found


def _hundredths(cell: str) -> float | None:
    """Return a field's number, or None if it is blank. Without a point the field counts hundredths, as in Fortran."""
    if not cell.strip(" *"):
        return None
    return float(cell) if "." in cell else int(cell) / 100


def _time(minute: str, seconds: str) -> int:
    return time_of(minute[:4], minute[4:6], minute[6:8], minute[8:10], minute[10:], _hundredths(seconds) or 0.0)


def _place(latitude: tuple[str, str, str], longitude: tuple[str, str, str], depth: str) -> Place | None:
    """Return the place for a latitude and a longitude that are each given as degrees, a letter and minutes.

    Without a letter they are north and west. The result is None if both are zero.
    """
    north, west = (
        int(whole.strip() or 0) + (_hundredths(minutes) or 0) / 60 for whole, _, minutes in (latitude, longitude)
    )
    if not north and not west:
        return None
    north, east = -north if latitude[1] in "Ss" else north, west if longitude[1] in "Ee" else -west
    return Place("geographic", round(north, 6), round(east, 6), _hundredths(depth))


def _summary(entry: Entry, line: str) -> Entry:
    """Fill the entry with the origin, the id and the magnitude from a Hypoinverse summary line."""
    entry.time_ns, entry.id = _time(line[:12], line[12:16]), line[136:146].strip()
    entry.place = _place((line[16:18], line[18], line[19:23]), (line[23:26], line[26], line[27:31]), line[31:36])
    # Take the preferred magnitude, or else that of the coda or of the amplitude. A zero without a label means none.
    for letter, cell in ((line[146], line[147:150]), ("d", line[70:73]), ("x", line[36:39])):
        if (size := _hundredths(cell)) or (size is not None and letter.isupper()):
            entry.magnitude, entry.magnitude_type = size, MAGNITUDE_LETTERS.get(letter.lower())
            break
    return entry


def _hypo71(entry: Entry, line: str) -> Entry:
    """Fill the entry with the origin, the id and the magnitude from a HYPO71 summary line."""
    entry.time_ns, entry.id = _time(line[:8] + line[9:13], line[13:19]), line[83:93].strip()
    entry.place = _place((line[19:22], line[22], line[23:28]), (line[28:32], line[32], line[33:38]), line[38:45])
    if (size := _hundredths(line[47:52])) or line[46] != " ":
        entry.magnitude, entry.magnitude_type = size, MAGNITUDE_LETTERS.get(line[46].lower())
    return entry


def _readings(line: str) -> Iterator[Reading]:
    """Yield the P and S readings of a station's line in an archive file.

    Seconds without a phase remark are a filler, as beside an amplitude. Weight codes of 4 and above mean no weight.
    """
    station = line[5:7].strip(), line[:5].strip()
    for phase, remark, weight, seconds in (("P", 13, 16, line[29:34]), ("S", 46, 49, line[41:46])):
        if line[remark : remark + 2].strip():
            weighted = line[weight] in " 0123"
            yield Reading(station, phase, _time(line[17:29], seconds if weighted else ""), weighted)
