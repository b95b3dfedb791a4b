"""This module reads a catalogue of relocated events, and looks up each detection's new origin there."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from detector.catalog.events import read_catalog
from detector.catalog.tables.numbers import Numbers
from detector.catalog.tables.table import MOST_BYTES, SEPARATORS, Table
from detector.core.datatypes.detection import SELF_MATCH, Detection
from detector.core.datatypes.place import Place
from detector.core.datatypes.timebase import NS, format_time
from detector.core.io.errors import InputError, some
from detector.core.io.files import read_text

# This file says what the event numbers and station names in hypoDD's and GrowClust's files stand for.
NAMES = "names.csv"
_MOST_SHIFT_NS = 30 * NS  # An origin further than this from its detection's time belongs to another event.
# GrowClust also lists unmoved events, in single precision, so changes within these limits count as no move.
_SAME_DEGREES, _SAME_KM, _SAME_NS = 2e-5, 1e-3, 10**6


class Origin(NamedTuple):
    """An origin is the time and the place of a relocated event."""

    time_ns: int
    place: Place
    residual: float | None  # This is the RMS residual of the event's differential times, in seconds.


class Locations:
    """This class looks up the relocated origins of detections in a catalogue file.

    The file may come from `wavehash relocate`, or be any catalogue with the detections' ids. A catalogue of numbered
    events, as from hypoDD or GrowClust, needs the export's names.csv in its folder.
    """

    def __init__(self, path: Path) -> None:
        self._path, events = path, read_catalog(path)
        self._verdicts = _verdicts(path)
        numbered = all(event.id.isdecimal() for event in events) and not self._verdicts
        ids = _ids_by_number(path.parent / NAMES) if numbered else {}
        self._origins = {
            ids.get(event.id, event.id): Origin(event.time_ns, event.place, None) for event in events if event.place
        }
        if not self._origins:
            raise InputError(f"{path}: no event has a location")
        self._listed = self.relocated = 0

    def of(self, found: Detection) -> Origin | None:
        """Return a detection's relocated origin, or None if the detection is not listed or stayed at its template's
        place.

        Raise InputError if the listed time or frame of coordinates cannot belong to this detection.
        """
        is_template = found.ncc >= SELF_MATCH and found.time_ns == found.template_time_ns
        name = found.template if is_template and found.id not in self._origins else found.id
        if not (origin := self._origins.get(name)):
            return None
        if abs(origin.time_ns - found.time_ns) > _MOST_SHIFT_NS:
            cause = f"it puts {found.id} at {format_time(origin.time_ns)}"
            raise InputError(f"{self._path}: not made from these detections: {cause}")
        if found.location and found.location.frame != origin.place.frame:
            cause = f"its coordinates are {origin.place.frame}, and the detections' {found.location.frame}"
            raise InputError(f"{self._path}: {cause}")
        self._listed += 1
        moved, residual = self._verdicts.get(name) or (_has_moved(found, origin), None)
        self.relocated += moved
        return origin._replace(residual=residual) if moved else None

    def checked(self, detections: Iterable[Detection]) -> Iterator[Detection]:
        """Yield the detections unchanged, and raise InputError at the end if the catalogue listed none of them.

        The caller must call `of` for each detection before taking the next one.
        """
        found = None
        for found in detections:
            yield found
        if found and not self._listed:
            raise InputError(
                f"{self._path}: has none of the detections: its ids are {some(list(self._origins), 2)}, and theirs are"
                f" like {found.id}; the output of hypoDD or GrowClust needs the export's {NAMES} in its folder"
            )


def _has_moved(found: Detection, origin: Origin) -> bool:
    old, new = found.location, origin.place
    if not old or old.frame != "geographic":
        return (found.time_ns, old) != (origin.time_ns, new)
    return (
        abs(origin.time_ns - found.time_ns) > _SAME_NS
        or max(abs(new.first - old.first), abs(new.second - old.second)) > _SAME_DEGREES
        or abs((new.down or 0) - (old.down or 0)) > _SAME_KM
    )


def _verdicts(path: Path) -> dict[str, tuple[bool, float | None]]:
    """Return by event id whether `wavehash relocate` moved the event, and the event's residual in seconds.

    The result is empty for another program's catalogue.
    """
    if not (table := _table(path, ("id", "relocated", "residuals"))):
        return {}
    rows = table.rows(("id", "relocated", "residuals"))
    number, verdicts = Numbers((cells["residuals"] for _, cells in rows), table.separator), {}
    for line, cells in rows:
        try:
            verdicts[_id(table, line, cells)] = bool(number(cells["relocated"])), number(cells["residuals"])
        except ValueError as error:
            raise table.error(line, error) from None
    return verdicts


def _ids_by_number(path: Path) -> dict[str, str]:
    if not (table := _table(path, ("kind", "name", "id"))):
        return {}
    rows = table.rows(("kind", "name", "id"))
    return {cells["name"]: _id(table, line, cells) for line, cells in rows if cells["kind"] == "event"}


def _table(path: Path, columns: tuple[str, ...]) -> Table | None:
    return Table.find(path, read_text(path, MOST_BYTES), set(columns).issubset, SEPARATORS) if path.is_file() else None


def _id(table: Table, line: int, cells: dict[str, str]) -> str:
    """Return a row's event id, without the apostrophe that keeps a spreadsheet from taking the id for a formula."""
    return re.sub(r"^'(?=[-+=@])", "", table.legible(line, cells["id"]))
