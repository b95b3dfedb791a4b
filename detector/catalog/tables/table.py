"""This module finds a text table's header and separator, and reads the table's rows."""

import csv
import logging
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any

from detector.core.io.errors import InputError
from detector.core.io.files import is_legible

log = logging.getLogger(__name__)

MOST_BYTES, _MOST_LINES = 2**28, 1_000_000
SEPARATORS = ",;\t|"
_MOST_TITLE_LINES, _LONGEST_LINE = 200, 100_000
_LENGTHS = ("km", "m", "mm")
_UNITS = {"utc", "s", "sec", "deg", "degree", "degrees", *_LENGTHS}


@dataclass(frozen=True)
class Table:
    """A table is the text of a CSV or similar file, with the separator and the header that were found in the text."""

    path: Path
    text: str
    separator: str
    names: list[str]  # The columns' names are in lower case, with letters and digits only.
    header_line: int

    @classmethod
    def find(cls, path: Path, text: str, fits: Callable[[list[str]], bool], separators: str) -> "Table | None":
        """Return the table in a text, or None if no line is a header whose column names `fits` accepts.

        The header is the last accepted line before the first row of numbers, because a title may happen to be accepted
        too. If no ordinary line is accepted, the last accepted comment is the header, as in the FDSN's text format.
        Each character of `separators` is tried.
        """

        def headed(number: int, line: str) -> "Table | None":
            for separator in sorted(separators, key=lambda mark: (mark == " ", -line.count(mark))):
                if fits(names := _names(line, separator)) and not _has_numbers(names):
                    return cls(path, text, separator, names, number)
            return None

        numbered = [(n, line[:_LONGEST_LINE]) for n, line in enumerate(islice(_lines(text), _MOST_TITLE_LINES), 1)]
        table = None
        for number, line in numbered:
            if _is_comment(line):
                continue
            if table and _has_numbers(cells := _names(line, table.separator)):
                break
            if table and len(cells) <= len(table.names) and _are_units(cells):
                return replace(table, names=_with_units(table.names, cells), header_line=number)
            table = headed(number, line) or table
        return table or next(filter(None, (headed(*each) for each in numbered[::-1])), None)

    def rows(self, columns: Collection[str]) -> list[tuple[int, dict[str, str]]]:
        """Return each row's line number and its cells by column name, for those of `columns` that the table has."""
        refuse_too_many_lines(self.path, self.text)
        places = {name: self.names.index(name) for name in columns if name in self.names}
        reader = _cells(self._body(), self.separator)
        rows: list[tuple[int, dict[str, str]]] = []
        while True:
            line = self.header_line + reader.line_num + 1
            try:
                cells = [cell.strip(" \t\n\xa0\ufeff\u200b\x1a") for cell in next(reader)]
                if any("\n" in cell and self._swallows_a_row(cell) for cell in cells):
                    raise ValueError("a quote opens here and is not closed before the next row")
                if any(cells[len(self.names) :]):
                    cause = f"{len(cells)} fields under a header of {len(self.names)}"
                    raise ValueError(f"{cause}; quote values that hold the separator")
            except StopIteration:
                return rows
            except (ValueError, csv.Error) as error:
                raise self.error(line, error) from None
            # Files that were joined end to end repeat their header.
            repeated = _plain(cells[:1]) == self.names[:1] and _plain(cells) == self.names
            if any(cells) and not repeated:
                rows.append((line, {name: "".join(cells[at : at + 1]) for name, at in places.items()}))

    def legible(self, line: int, cell: str) -> str:
        """Return a cell as valid text. A cell that is not UTF-8 is read as Windows-1252 if it looks Western European.

        Raise InputError for a cell in any other code page.
        """
        if is_legible(cell):
            return cell
        content = cell.encode(errors="surrogateescape")
        name = content.decode("cp1252", errors="replace")
        if re.search(rb"[\x80-\xbf\xd7\xf7]|[\x80-\xff]{3}", content) or not re.search("[A-Za-z]", name):
            raise self.error(line, f"{content!r} is not UTF-8, and its code page is unknown; save the file as UTF-8")
        log.warning("%s: line %d: not UTF-8, so %r was read as Windows-1252", self.path, line, name)
        return name

    def error(self, line: int, cause: object) -> InputError:
        """Return an InputError that names the table's file, the line and the cause."""
        return InputError(f"{self.path}: line {line}: {cause}")

    def _body(self) -> Iterator[str]:
        """Yield the lines below the header, with each comment replaced by a blank line."""
        for number, line in islice(enumerate(_lines(self.text), 1), self.header_line, None):
            if len(line) > _LONGEST_LINE:
                raise self.error(number, f"longer than {_LONGEST_LINE} characters, which is the limit")
            # A comment must not reach the parser, because a quote in the comment would swallow the lines that follow.
            yield "\n" if _is_comment(line) else line.lstrip(" ")

    def _swallows_a_row(self, cell: str) -> bool:
        """Return whether a quoted cell of several lines seems to contain another row of the table."""
        least = max(1, len(self.names) - 2)
        return any(part.count(self.separator) >= least and re.search(r"\d", part) for part in cell.split("\n")[1:])


def refuse_too_many_lines(path: Path, text: str, most: int = _MOST_LINES) -> None:
    if text.count("\n") > most:
        raise InputError(f"{path}: more than {most} lines, which is the limit")


def first_of(names: Collection[str], known: Sequence[str]) -> str | None:
    """Return the first of the `known` column names that is among a table's `names`, or None."""
    return next((name for name in known if name in names), None)


def _lines(text: str) -> Iterator[str]:
    return (line[0] for line in re.finditer(r"[^\n]*\n|[^\n]+", text))


def _cells(lines: Iterable[str], separator: str) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _plain(cells: list[str]) -> list[str]:
    return [re.sub(r"[\W_]", "", cell).lower() for cell in cells]


def _names(line: str, separator: str) -> list[str]:
    return _plain(next(_cells([line.lstrip("# ")], separator), []))


def _has_numbers(names: list[str]) -> bool:
    return any(re.match(r"\d+$|\d{4}", name) for name in names)


def _are_units(names: list[str]) -> bool:
    """Return whether a line's cells are the units of the columns, as on a second line of the header."""
    return not _UNITS.isdisjoint(names) and "time" not in names


def _with_units(names: list[str], units: list[str]) -> list[str]:
    """Return the column names with any unit of length appended, so that `depth` above `m` is read as `depth_m` is."""
    pairs = zip_longest(names, units, fillvalue="")
    return [name + unit * (unit in _LENGTHS and not name.endswith(unit)) for name, unit in pairs]


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith("#")
