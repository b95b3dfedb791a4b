"""This module reads tables that have a row for each event."""

import logging
import re
from collections.abc import Mapping, Sequence

from detector.catalog.events.entry import Entry
from detector.catalog.tables.numbers import MISSING, Numbers, PlaceColumns
from detector.catalog.tables.table import Table, first_of
from detector.catalog.tables.times import TimeColumns
from detector.core.io.files import is_legible

log = logging.getLogger(__name__)

Row = tuple[int, Mapping[str, str]]

KEY_NAMES = ("eventindex", "eventidx", "eventnumber", "eventno", "event")
_ID_NAMES = ("id", "eventid", "evid", "publicid")
_KINDS = {"": None, "ml": "ML", "mw": "Mw", "md": "Md"}
_MAGNITUDES = {name + end: kind for name in ("magnitude", "mag", "") for end, kind in _KINDS.items() if name + end}


def is_header(names: list[str]) -> bool:
    """Return whether these column names could head a table of events, which needs a time."""
    return bool(TimeColumns(names).columns)


def entries(table: Table) -> list[Entry]:
    """Return an entry for each row of a table of events."""
    origins = OriginColumns(table, table.names)
    if not origins.places.frame and (unread := [name for name in table.names if name.startswith(("lat", "lon"))]):
        log.warning("%s: %s give no location; name them latitude and longitude", table.path, " and ".join(unread))
    id_column, key_column = (first_of(table.names, known) or "" for known in (_ID_NAMES, (*KEY_NAMES, "idx")))
    rows = table.rows([*origins.columns, *filter(None, [id_column, key_column])])
    found = origins.entries(rows)
    for entry, (line, cells) in zip(found, rows, strict=True):
        entry.id, entry.key = name_in(table, line, cells.get(id_column, "")), as_key(cells.get(key_column, ""))
    return found


def name_in(table: Table, line: int, cell: str) -> str:
    """Return the event's name in a cell, without the apostrophe that keeps a spreadsheet from seeing a formula."""
    return re.sub(r"^'(?=[-+=@])", "", table.legible(line, cell))  # wavehash's tables write this apostrophe.


def as_key(cell: str) -> str:
    """Return an event's number without a trailing ".0", which pandas writes in a column that has gaps."""
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", cell)


class OriginColumns:
    """OriginColumns finds and reads an event's time, location and magnitude among the given columns of a table."""

    def __init__(self, table: Table, names: Sequence[str]) -> None:
        self._table = table
        self.times, self.places = TimeColumns(names), PlaceColumns(names, sensors=False)
        self._size = first_of(names, list(_MAGNITUDES)) or ""
        self._kind = first_of(names, ("magnitudetype", "magtype", "magt", "mtype")) or ""
        self._numeric = [*self.times.numeric, *self.places.columns, *filter(None, [self._size])]
        self.columns = [*self.times.columns, *self._numeric, *filter(None, [self._kind])]

    def entries(self, rows: Sequence[Row]) -> list[Entry]:
        """Return an entry for each row. A faulty time raises InputError, and a faulty place or magnitude only warns."""
        number = Numbers((cells[name] for _, cells in rows for name in self._numeric), self._table.separator)
        self.times.learn_order(cells for _, cells in rows)
        return [self._entry(line, cells, number) for line, cells in rows]

    def _entry(self, line: int, cells: Mapping[str, str], number: Numbers) -> Entry:
        table = self._table
        try:
            entry = Entry(table.path, f"line {line}", self.times.time_ns(cells, number))
        except ValueError as error:
            raise table.error(line, error) from None
        try:
            entry.place = self.places.place(cells, number)
        except ValueError as error:
            log.warning("%s; the event has no location", table.error(line, error))
        try:
            entry.magnitude = number(cells.get(self._size, ""))
        except ValueError as error:
            log.warning("%s; the event has no magnitude", table.error(line, error))
        kind = cells.get(self._kind, "")
        entry.magnitude_type = kind if kind.lower() not in MISSING and is_legible(kind) else _MAGNITUDES.get(self._size)
        return entry
