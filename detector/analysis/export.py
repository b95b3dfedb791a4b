"""Detection files in and out."""

import csv
import io
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

from detector.detection import Detection
from detector.errors import InputError
from detector.files import encoding_of, is_legible, open_input

_CSV_COLUMNS = ("id", "time", "template", "ncc", "hamming", "channels", "sequence")


def read_jsonl(path: Path) -> Iterator[Detection]:
    with open_input(path) as file:
        encoding = encoding_of(file.peek(4))
        lines = io.TextIOWrapper(file, encoding, "surrogateescape" if encoding == "utf-8-sig" else "replace")
        for number, line in enumerate(lines, 1):
            try:
                if not is_legible(line):
                    raise ValueError("not UTF-8 text")
                if line.strip():
                    yield Detection.from_json(line)
            except ValueError as error:
                raise InputError(f"{path}: line {number}: {error}") from None


def write_jsonl(detections: Iterable[Detection], file: BinaryIO) -> int:
    """Returns how many it wrote."""
    return sum(bool(file.write(f"{detection.to_json()}\n".encode())) for detection in detections)


def write_csv(detections: Iterable[Detection], file: BinaryIO) -> int:
    """Returns how many it wrote."""

    def write_row(cells: Iterable[object]) -> bool:
        line = io.StringIO()
        csv.writer(line).writerow(map(_as_text, cells))
        return bool(file.write(line.getvalue().encode(errors="backslashreplace")))

    write_row(_CSV_COLUMNS)
    return sum(write_row(map(detection.to_dict().get, _CSV_COLUMNS)) for detection in detections)


def _as_text(cell: object) -> object:
    """An apostrophe keeps a spreadsheet from taking a template's name for a formula."""
    risky = isinstance(cell, str) and (cell.startswith(("\t", "\r")) or cell.lstrip().startswith(("=", "+", "-", "@")))
    return f"'{cell}" if risky else cell


WRITERS: dict[str, Callable[[Iterable[Detection], BinaryIO], int]] = {"jsonl": write_jsonl, "csv": write_csv}
