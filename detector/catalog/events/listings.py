"""This module reads listings whose columns are known by their order: hypoDD's, GrowClust's, the SCEDC's and NCEDC's."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

from detector.catalog.events.entry import Entry, Reading, format_error, numbered_lines, time_of
from detector.catalog.station_names import station_of
from detector.core.datatypes.place import Place
from detector.core.datatypes.timebase import to_ns

_NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d\d?)?"
_VALUE = rf"(?:{_NUMBER}|(?i:nan)|\*++)"  # Fortran fills a field that is too narrow with stars.
_YEAR, _MONTH, _DAY = r"(?P<year>[12]\d{3})", r"(?P<month>1[0-2]|0?[1-9])", r"(?P<day>[0-3]?\d)"
_FIELDS = {
    "TIME": rf"{_YEAR} {_MONTH} {_DAY} (?P<hour>[0-2]?\d) (?P<minute>[0-6]?\d) (?P<second>{_NUMBER})",
    "STAMP": rf"{_YEAR}/{_MONTH}/{_DAY}[\s,]+(?P<hour>\d\d):(?P<minute>\d\d):(?P<second>\d\d(?:\.\d*)?)",
    "PLACE": rf"(?P<latitude>{_VALUE}) (?P<longitude>{_VALUE}) (?P<depth>{_VALUE})",
    "MAG": rf"(?P<magnitude>{_VALUE})",
    "KIND": r"(?P<kind>[A-Za-z]\w*)",
    "ID": r"(?P<id>-?\d+)",
    "NUM": _VALUE,
}
# Both Californian data centres and Hypoinverse use these letters for the types of magnitude.
MAGNITUDE_LETTERS = {"l": "ML", "lr": "MLr", "w": "Mw", "b": "mb", "s": "Ms", **{k: f"M{k}" for k in "cdehx"}}
_LONGEST_LINE, _MOST_TITLE_LINES = 400, 60


def _pattern(fields: str) -> re.Pattern[str]:
    """Compile the regular expression for one line of a listing.

    In `fields`, each key of _FIELDS is replaced by that field's pattern, and a space matches any run of whitespace.
    """
    written = re.sub("|".join(_FIELDS), lambda name: _FIELDS[name[0]], fields)
    return re.compile(r"\s*+" + written.replace(" ", r"\s++"), re.ASCII)


@dataclass(frozen=True)
class _Layout:
    """A layout is one format of listing, with the patterns of an event's line and of a pick's line."""

    name: str
    event: re.Pattern[str]
    pick: re.Pattern[str] | None = None
    zero_is_none: bool = False  # The format requires a magnitude, so a list without any has only zeros.


def _relocator(name: str, event: str, pick: str = "") -> _Layout:
    """Return the layout of a relocation program's file, in which magnitudes that are all zero mean none."""
    return _Layout(name, _pattern(event), _pattern(pick) if pick else None, zero_is_none=True)


_LAYOUTS = (
    _relocator(
        "hypoDD's phase format",
        r"#\s*TIME PLACE MAG NUM NUM NUM (?P<id>\S+)(?: \S+)*",
        rf"(?P<station>\S+) (?P<delay>{_NUMBER}) (?P<weight>{_NUMBER}) (?P<phase>[A-Za-z?]\S*)(?: \S+)*",
    ),
    _relocator(
        "hypoDD's list of events",
        rf"{_YEAR}(?P<month>0\d|1[0-2])(?P<day>[0-3]\d) (?P<clock>\d{{1,8}}) PLACE MAG NUM NUM NUM ID(?: \d)?",
    ),
    _relocator("hypoDD's locations", r"ID PLACE(?:\s*+[-\d.*]++){1,6}? TIME MAG(?:\s*+(?:[-\d.*]++|NaN)){1,7}"),
    _relocator("GrowClust's list of events", "TIME PLACE MAG NUM NUM NUM ID"),
    _relocator("GrowClust's catalogue", "TIME ID PLACE MAG(?: NUM){8,14}"),
    _relocator("GrowClust's list of Hypoinverse's events", "ID TIME PLACE NUM NUM NUM MAG"),
    _Layout("the SCEDC's format", _pattern(r"STAMP [a-z]{2}(?: [a-z])? MAG KIND PLACE [A-Z] ID(?: \d+){0,2}")),
    _Layout(
        "the SCSN's format",
        _pattern(
            r"TIME (?P<latitude>-?\d+) (?P<north>\d+\.\d+)\s*(?P<longitude>-?\d+) (?P<east>\d+\.\d+) [A-Z]\s*MAG"
            r" (?P<depth>-?\d+\.\d\d)\s*\d+ NUM ID"
        ),
    ),
    _Layout(
        "the SCEDC's phase format",
        _pattern(r"#?\s*ID [a-z]{2}(?: [a-z])? STAMP PLACE MAG KIND NUM"),
        _pattern(
            r"(?P<network>\w+) (?P<station>\w+) \w+(?: \S\S)? NUM NUM NUM (?P<phase>[A-Za-z]\S*) \S\S \S"
            rf" (?P<weight>{_NUMBER}) NUM (?P<delay>{_NUMBER})"
        ),
    ),
    _Layout("the NCEDC's readable format", _pattern(r"STAMP PLACE(?: MAG KIND)?(?: [\d.]++){0,4} [A-Z]\w*(?: ID)?")),
)
_REMARK = re.compile(r"\s*(#(?!\s*\d+\s+\d)|[*%]|-+$|Number of events|Date\s+Time\s+Lat)")


def entries(path: Path, text: str) -> list[Entry] | None:
    """Return an entry for each event in a listing, or None if no known layout fits most lines.

    Once a layout is chosen, raise InputError for any line below the titles that does not fit.
    """
    lines = [(number, line[:_LONGEST_LINE]) for number, line in numbered_lines(text) if not _REMARK.match(line)]
    for layout in _LAYOUTS:
        start = next(
            (at for at, (_, line) in enumerate(lines[:_MOST_TITLE_LINES]) if layout.event.fullmatch(line)), None
        )
        if start is None:
            continue
        # A line above the first event is kept if it looks like a damaged row and not like a title.
        body = [
            (n, line)
            for at, (n, line) in enumerate(lines)
            if at >= start or re.match(r"[#\s]*-?\d(?!.*[A-Za-z]{5})", line)
        ]
        fits = [layout.event.fullmatch(line) or (layout.pick and layout.pick.fullmatch(line)) for _, line in body]
        if 2 * sum(map(bool, fits)) >= len(body):
            return _read(path, layout, body, fits)
    return None


def _read(path: Path, layout: _Layout, lines: list[tuple[int, str]], fits: list[re.Match[str] | None]) -> list[Entry]:
    found: list[Entry] = []
    for (number, line), fit in zip(lines, fits, strict=True):
        if not fit or (fit.re is layout.pick and not found):
            raise format_error(path, number, line, f"{layout.name}, as the other lines do")
        try:
            if fit.re is layout.event:
                found.append(_entry(path, number, fit.groupdict("")))
            else:
                found[-1].readings.append(_reading(found[-1].start_ns, fit.groupdict("")))
        except ValueError as error:
            raise format_error(path, number, line, layout.name, error) from None
    if layout.zero_is_none and not any(entry.magnitude for entry in found):
        for entry in found:
            entry.magnitude = None
    return found


def _entry(path: Path, number: int, cells: dict[str, str]) -> Entry:
    if "clock" in cells:
        clock = cells["clock"].zfill(8)
        cells |= {"hour": clock[:2], "minute": clock[2:4], "second": f"{clock[4:6]}.{clock[6:]}"}
    year, month, day, hour, minute = (cells[name] for name in ("year", "month", "day", "hour", "minute"))
    entry = Entry(path, f"line {number}", time_of(year, month, day, hour, minute, float(cells["second"])), cells["id"])
    latitude, longitude = _value(cells["latitude"]), _value(cells["longitude"])
    if latitude is not None and longitude is not None:
        if "north" in cells:
            latitude = round(latitude + math.copysign(float(cells["north"]) / 60, latitude), 6)
            longitude = round(longitude + math.copysign(float(cells["east"]) / 60, longitude), 6)
        entry.place = Place("geographic", latitude, longitude, _value(cells["depth"]))
    kind = cells.get("kind", "")
    entry.magnitude, entry.magnitude_type = _value(cells["magnitude"]), MAGNITUDE_LETTERS.get(kind, kind)
    return entry


def _reading(origin_ns: int, cells: dict[str, str]) -> Reading:
    """Return the reading in the cells of a pick's line, whose time is given in seconds after the origin.

    Only a weight of zero means no weight. In hypoDD, a negative weight marks a pick that must be kept.
    """
    station = (cells["network"], cells["station"]) if "network" in cells else station_of(cells["station"])
    return Reading(station, cells["phase"], origin_ns + to_ns(float(cells["delay"])), float(cells["weight"]) != 0)


def _value(cell: str) -> float | None:
    return float(cell) if re.fullmatch(_NUMBER, cell) else None
