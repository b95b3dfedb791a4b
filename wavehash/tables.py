"""This module converts between pandas's tables and the CSV tables that the commands read and write."""

import csv
import re
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeGuard

from detector.core.datatypes.timebase import parse_time
from detector.core.io.silence import filters_held

if TYPE_CHECKING:
    import pandas

_PREFIX = "wavehash-table-"


def table_of(rows: Iterable[Sequence[Any]], kinds: Mapping[str, str]) -> "pandas.DataFrame":
    """Return a table of rows, of which the first is the header.

    `kinds` gives the pandas type of each column that does not hold floats. The column `time` becomes UTC timestamps.
    """
    import pandas

    header, *body = rows
    columns = {}
    with filters_held():  # pandas uses `catch_warnings`.
        for number, name in enumerate(header):
            cells = [row[number] for row in body]
            if name == "time":
                times_ns = pandas.Series([parse_time(cell) for cell in cells], dtype="int64")
                columns[name] = pandas.to_datetime(times_ns, unit="ns", utc=True)
            else:
                columns[name] = pandas.Series(cells, dtype=kinds.get(name, "float64"))
        return pandas.DataFrame(columns)


def is_table(given: object) -> "TypeGuard[pandas.DataFrame]":
    """Tell whether this is a pandas table, without importing pandas for a program that has not."""
    return "pandas" in sys.modules and isinstance(given, sys.modules["pandas"].DataFrame)


@contextmanager
def temporary_file(name: str) -> Iterator[Path]:
    """Give a path at which an object can be stored for a reader of files. Messages will call the file `name`."""
    with tempfile.TemporaryDirectory(prefix=_PREFIX) as folder:
        yield Path(folder) / name


def without_temporary_folders(message: str) -> str:
    """Return the message with each path from `temporary_file` shortened to the file's name."""
    return re.sub(re.escape(str(Path(tempfile.gettempdir()) / _PREFIX)) + r"\w+[/\\]", "", message)


def write_table(table: "pandas.DataFrame", path: Path) -> None:
    """Write a table as CSV, with its times in ISO 8601 to the nanosecond. An index is written only if it has a name."""
    import pandas

    def cell(value: Any) -> object:
        if value is None or (pandas.api.types.is_scalar(value) and pandas.isna(value)):
            return None
        return value.isoformat() if isinstance(value, pandas.Timestamp) else value

    with filters_held(), path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        table = table.reset_index([name for name in table.index.names if name and name not in table.columns])
        csv.writer(file).writerows([table.columns, *(map(cell, row) for row in table.itertuples(index=False))])
