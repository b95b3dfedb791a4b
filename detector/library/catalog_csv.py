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
_MOST_TITLE_LINES = 200


def read_csv(path: Path, text: str) -> Iterator[tuple[str, Event]]:
    """Each event with its place in the file."""
    lines = io.StringIO(text).readlines()
    skipped, separator, names, time_column = _find_header(path, lines)
    id_column = _column(names, _ID_NAMES)
    # A comment must not reach the parser: a quote in it would swallow the lines that follow.
    body = ("\n" if _is_comment(line) else line for line in lines[skipped:])
    rows = csv.reader(body, delimiter=separator, skipinitialspace=True)
    while True:
        first_line = skipped + rows.line_num + 1
        try:
            cells = next(rows)
            if any(re.search(rf"\n.*{re.escape(separator)}", cell) and _holds_a_time(cell) for cell in cells):
                raise ValueError("a quote opens here and is not closed before the next event")
            if any(cells := [cell.strip() for cell in cells]):
                yield f"line {first_line}", _event(cells, len(names), time_column, id_column)
        except StopIteration:
            return
        except (ValueError, csv.Error) as error:
            raise InputError(f"{path}: line {first_line}: {error}") from None


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith("#")


def _holds_a_time(text: str) -> bool:
    return bool(re.search(r"\d{4}.\d\d?.\d\d?.\d\d?:\d\d", text))


def _find_header(path: Path, lines: list[str]) -> tuple[int, str, list[str], int]:
    """The number of lines up to and with the header, the separator, the columns' names, and the time's column.

    A comment serves only if no other line does, as in the FDSN's text format; and then the last such comment.
    """
    numbered = list(enumerate(lines[:_MOST_TITLE_LINES], 1))
    plain = [(number, line) for number, line in numbered if not _is_comment(line)]
    for number, line in plain + numbered[::-1]:
        for separator in sorted(_SEPARATORS, key=line.count, reverse=True):
            cells = next(csv.reader([line[: 10**5]], delimiter=separator))
            names = [re.sub(r"[\W_]", "", name).lower() for name in cells]
            if (time_column := _column(names, _TIME_NAMES)) is not None:
                return number, separator, names, time_column
    found = f"its first line is {lines[0].strip()[:80]!r}" if lines else "it is empty"
    raise InputError(f"{path}: neither QuakeML nor a CSV file with a 'time' column; {found}")


def _column(names: list[str], known: tuple[str, ...]) -> int | None:
    return next((names.index(name) for name in known if name in names), None)


def _event(cells: list[str], columns: int, time_column: int, id_column: int | None) -> Event:
    if any(cells[columns:]):
        raise ValueError(f"{len(cells)} fields under a header of {columns}; quote values that hold the separator")
    cells = cells + [""] * (columns - len(cells))
    name = "" if id_column is None else cells[id_column]
    time_ns = parse_time(cells[time_column], needs_clock=True)
    if not is_legible(name):
        raise ValueError(f"the id {name!r} is not UTF-8 text; save the file as UTF-8")
    return Event(name or compact_time(time_ns), time_ns)
