"""Catalogues as CSV: a `time` column and, optionally, an `id` column."""

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path

from detector.errors import InputError
from detector.files import is_legible
from detector.library.event import Event
from detector.timebase import compact_time, parse_time

_TIME_NAMES = ("time", "origintime", "timeutc", "datetime")
_ID_NAMES = ("id", "eventid", "evid")
_SEPARATORS = ",;\t|"
_MOST_TITLE_LINES = 20


def read_csv(path: Path, text: str) -> Iterator[tuple[str, Event]]:
    """Each event with its place in the file."""
    lines = io.StringIO(text).readlines()
    skipped, separator, names = _find_header(path, lines)
    time_column, id_column = (_column(names, known) for known in (_TIME_NAMES, _ID_NAMES))
    rows = csv.reader(lines[skipped:], delimiter=separator, skipinitialspace=True)
    while True:
        first_line = skipped + rows.line_num + 1
        try:
            cells = [cell.strip() for cell in next(rows)]
            if any(cells) and not (cells[0].startswith("#") and not _has_time(cells, time_column)):
                yield f"line {first_line}", _event(cells, len(names), time_column, id_column)
        except StopIteration:
            return
        except (ValueError, csv.Error) as error:
            raise InputError(f"{path}: line {first_line}: {error}") from None


def _find_header(path: Path, lines: list[str]) -> tuple[int, str, list[str]]:
    """The number of lines up to and with the header, the separator, and the columns' names."""
    for number, line in enumerate(lines[:_MOST_TITLE_LINES], 1):
        for separator in sorted(_SEPARATORS, key=line.count, reverse=True):
            names = [
                re.sub(r"[\W_]", "", name).lower() for name in next(csv.reader([line[: 10**5]], delimiter=separator))
            ]
            if _column(names, _TIME_NAMES) is not None:
                return number, separator, names
    found = f"its first line is {lines[0].strip()[:80]!r}" if lines else "it is empty"
    raise InputError(f"{path}: neither QuakeML nor a CSV file with a 'time' column; {found}")


def _column(names: list[str], known: tuple[str, ...]) -> int | None:
    return next((names.index(name) for name in known if name in names), None)


def _has_time(cells: list[str], column: int | None) -> bool:
    """Tells an id like `#12` from a comment."""
    return column is not None and column < len(cells) and bool(re.match(r"\d{4}.*\d:\d", cells[column]))


def _event(cells: list[str], columns: int, time_column: int | None, id_column: int | None) -> Event:
    if any(cells[columns:]):
        raise ValueError(f"{len(cells)} fields under a header of {columns}; quote values that hold the separator")
    time, name = (
        dict(enumerate(cells)).get(-1 if column is None else column, "") for column in (time_column, id_column)
    )
    time_ns = parse_time(time, needs_clock=True)
    if not is_legible(name):
        raise ValueError(f"the id {name!r} is not UTF-8 text; save the file as UTF-8")
    return Event(name or compact_time(time_ns), time_ns)
