"""This module reads tables of picks, as PhaseNet, GaMMA, PyOcto and SeisBench write them.

A table has a row for each pick, or a row for each station with a column for P and a column for S.
"""

import logging
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

from detector.catalog.event import Station
from detector.catalog.events.entry import Entry, Reading, phase_of
from detector.catalog.events.origin_table import KEY_NAMES, OriginColumns, Row, as_key, name_in
from detector.catalog.station_names import station_of
from detector.catalog.tables.numbers import MISSING, Numbers
from detector.catalog.tables.table import Table, first_of
from detector.catalog.tables.times import TimeColumns
from detector.core.io.errors import InputError

log = logging.getLogger(__name__)

_STATION = ("stationid", "station", "sta", "stationcode", "stationname", "traceid", "seedid", "nslc", "sensor", "id")
_NETWORK = ("network", "net", "networkcode")
_PHASE = ("phasetype", "phase", "phasehint", "phasename", "phaselabel", "type")
_EVENT = (*KEY_NAMES, "eventid", "evid")
_PICK_TIME = ("phasetime", "picktime", "timepick", "peaktime", "arrivaltime", "onsettime")
_PHASE_TIME = {phase: [f"{phase.lower()}{end}" for end in ("arrivaltime", "time", "arrival", "pick")] for phase in "PS"}
_ORIGIN_TIME = ("origintime", "origintimeutc", "eventtime", "otime")
_WEIGHT = ("weight", "timeweight", "phaseweight", "phasescore", "probability", "prob", "peakvalue", "score")
_STATUS = ("evaluationstatus", "status")


def is_header(names: list[str]) -> bool:
    """Return whether these column names clearly head a table of picks, with a station and a pick's time."""
    return bool(first_of(names, _STATION) and _time_columns(names))


def entries(table: Table) -> list[Entry] | None:
    """Return an entry for each event in a table of picks, or None if the table lists origins instead.

    If the table does not say to which events the picks belong, all picks go into one unassociated entry.
    """
    columns = _PickColumns(table)
    unnamed = not columns.station and columns.event and columns.phase not in ("", "type")
    if unnamed and any(phase_of(cells[columns.phase]) for _, cells in table.rows([columns.phase])):
        raise InputError(f"{table.path}: a table of picks needs a column 'station' or 'station_id'")
    if not columns.station or not (columns.phase or columns.event or is_header(table.names)):
        return None
    origins = OriginColumns(table, [name for name in table.names if name not in columns.time_names])
    rows = table.rows([*columns.names, *origins.columns, *_ORIGIN_TIME])
    if not columns.are_picks(rows):
        return None
    if not (event := columns.event or first_of(table.names, _ORIGIN_TIME)):
        readings = [reading for _, reading in columns.readings(rows)]
        return [Entry(table.path, "its picks", readings=readings, associated=False)] if readings else []
    kept = [row for row in rows if as_key(row[1][event]).lower() not in ("-1", *MISSING)]
    if rows and not kept:
        raise InputError(f"{table.path}: none of its {len(rows)} picks is associated with an event")
    groups: dict[str, list[Row]] = defaultdict(list)
    for row in kept:
        groups[as_key(row[1][event])].append(row)
    found = _origins(origins, list(groups.values())) or [Entry(table.path, f"line {g[0][0]}") for g in groups.values()]
    by_key = dict(zip(groups, found, strict=True))
    for (line, cells), reading in columns.readings(kept):
        entry = by_key[key := as_key(cells[event])]
        entry.key = entry.key or (name_in(table, line, key) if columns.event else "")
        entry.readings.append(reading)
    return [entry for entry in found if entry.readings or entry.time_ns is not None]


def _origins(origins: OriginColumns, groups: Sequence[Sequence[Row]]) -> list[Entry] | None:
    """Return the origin of each event's rows, in a table that repeats the origin beside the picks, or else None.

    A time or a place that differs within an event belongs to the pick or the station, and is not used.
    """

    def constant(names: Sequence[str]) -> bool:
        return all(cells[name] == group[0][1][name] for group in groups for _, cells in group for name in names)

    if not origins.times.columns or not constant(origins.times.columns):
        return None
    try:
        found = origins.entries([group[0] for group in groups])
    except InputError as error:
        log.warning("%s; the picks are read without origins", error)
        return None
    for entry in found if not constant(origins.places.columns) else ():
        entry.place = None
    return found


def _time_columns(names: Sequence[str]) -> dict[str, str]:
    """Return the columns that can only hold times of picks, each with its phase, or with "" if it serves any phase."""
    if name := first_of(names, _PICK_TIME):
        return {name: ""}
    return {name: phase for phase, known in _PHASE_TIME.items() if (name := first_of(names, known))}


class _PickColumns:
    """This class finds and reads the columns of a table of picks: the station, phase, time, event and weight."""

    def __init__(self, table: Table) -> None:
        self._table = table
        known = _STATION, _NETWORK, _PHASE, _EVENT, _WEIGHT, _STATUS
        found = [first_of(table.names, names) or "" for names in known]
        self.station, self._network, self.phase, self.event, self._weight, self._status = found
        if not self.event and self.station != "id" and "id" in table.names and not self.phase:
            self.event = "id"
        self._pick_times = _time_columns(table.names)
        self._general_times = TimeColumns([name for name in table.names if name not in _ORIGIN_TIME])
        self.time_names = list(self._pick_times) or self._general_times.columns
        self.names = [*filter(None, [*found, self.event]), *self.time_names]

    def are_picks(self, rows: Sequence[Row]) -> bool:
        """Return whether the rows are picks and not origins.

        The names alone may not tell, as tables of origins have an `id` and a `type` too, and may name the nearest
        station.
        """
        if not self.time_names:
            return False
        if self._pick_times:
            return self.station != "id" or bool(self.phase)
        if self.phase and 2 * sum(bool(phase_of(cells[self.phase])) for _, cells in rows) > len(rows):
            return True
        if self.station == "id":
            return False
        if self.phase not in ("", "type"):
            return True
        pairs = {(cells[self.event], cells[self.station]) for _, cells in rows} if self.event else set()
        return len({event for event, _ in pairs if event}) < sum(bool(event) for event, _ in pairs)

    def readings(self, rows: Sequence[Row]) -> Iterator[tuple[Row, Reading]]:
        """Yield each pick as its row and its reading. A row with columns for both P and S may give two."""
        table, times = self._table, TimeColumns(["time"]) if self._pick_times else self._general_times
        number = Numbers((cells[name] for _, cells in rows for name in self.time_names), table.separator)
        clocks = [
            (row, phase or row[1].get(self.phase, ""), {"time": row[1][name]} if name else row[1])
            for row in rows
            for name, phase in (self._pick_times or {"": ""}).items()
            if not phase or row[1][name].lower() not in (*MISSING, "nat")
        ]
        times.learn_order(cells for _, _, cells in clocks)
        weightless = self._weightless({cells.get(self._weight, "") for _, cells in rows})
        for (line, cells), label, clock in clocks:
            weighted = cells.get(self._weight) not in weightless and cells.get(self._status, "").lower() != "rejected"
            try:
                yield (
                    (line, cells),
                    Reading(self._station((line, cells)), label, times.time_ns(clock, number), weighted),
                )
            except ValueError as error:
                raise table.error(line, error) from None

    def _station(self, row: Row) -> Station:
        line, cells = row
        # PhaseNet names a station by its file.
        name = re.sub(r"(?i)\.(mseed|sac|npz)$", "", self._table.legible(line, cells[self.station]))
        network, code = station_of(name if name.count(".") != 1 else name.rstrip("."))
        if not code:
            raise ValueError("a pick needs its station")
        return network or cells.get(self._network, ""), code

    def _weightless(self, cells: set[str]) -> set[str]:
        """Return those values of the weight column which mean that a pick has no weight.

        That value is 0, unless the column holds HYPO71's classes, in which 0 is the best and 4 means no weight.
        """
        values = {cell: float(cell.replace(",", ".")) for cell in cells if re.fullmatch(r"-?\d+([.,]\d*)?", cell)}
        distinct = set(values.values())
        classes = (
            "weight" in self._weight
            and distinct <= {0, 1, 2, 3, 4, 9}
            and (distinct == {0} or max(distinct, default=0) > 1)
        )
        return {cell for cell, value in values.items() if value == (4 if classes else 0)}
