"""Catalogues as text tables."""

import logging
import re
from collections.abc import Iterator

from detector.library.event import Event
from detector.tables.numbers import Numbers, PlaceColumns
from detector.tables.table import Table, first_of
from detector.tables.times import TimeColumns
from detector.timebase import compact_time

log = logging.getLogger(__name__)

_ID_NAMES = ("id", "eventid", "evid", "publicid")
_MAGNITUDE_NAMES = [*(name + kind for name in ("magnitude", "mag") for kind in ("", "ml", "mw", "md")), "ml", "mw"]


def is_header(names: list[str]) -> bool:
    return bool(TimeColumns(names).columns)


def table_events(table: Table) -> Iterator[tuple[str, Event]]:
    """Each event with its place in the file."""
    times, places = TimeColumns(table.names), PlaceColumns(table.names, sensors=False)
    if not places.frame and (unread := [name for name in table.names if name.startswith(("lat", "lon"))]):
        log.warning("%s: %s give no location; name them latitude and longitude", table.path, " and ".join(unread))
    id_column, size_column = (first_of(table.names, known) or "" for known in (_ID_NAMES, _MAGNITUDE_NAMES))
    numeric = [*times.numeric, *places.columns, *filter(None, [size_column])]
    rows = table.rows([*times.columns, *numeric, *filter(None, [id_column])])
    number = Numbers((cells[name] for _, cells in rows for name in numeric), table.separator)
    times.learn_order(cells for _, cells in rows)
    for line, cells in rows:
        try:
            time_ns = times.time_ns(cells, number)
        except ValueError as error:
            raise table.error(line, error) from None
        place = magnitude = None
        try:
            place = places.place(cells, number)
        except ValueError as error:
            log.warning("%s; the event has no location", table.error(line, error))
        try:
            magnitude = number(cells.get(size_column, ""))
        except ValueError as error:
            log.warning("%s; the event has no magnitude", table.error(line, error))
        name = table.legible(line, cells.get(id_column, "")) or compact_time(time_ns)
        name = re.sub(r"^'(?=[-+=@])", "", name)  # Our own tables guard against formulas so.
        yield f"line {line}", Event(name, time_ns, place=place, magnitude=magnitude)
