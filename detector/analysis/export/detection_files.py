"""This module reads detections from JSON Lines files, and writes them as JSON Lines or CSV."""

import csv
import io
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from detector.core.datatypes.detection import Detection
from detector.core.datatypes.place import KEYS, Place
from detector.core.datatypes.timebase import format_time
from detector.core.io.errors import InputError
from detector.core.io.files import encoding_of, is_legible, open_input

if TYPE_CHECKING:
    from detector.analysis.relocation.locations import Locations

_LONGEST_LINE = 2**22
_CSV_COLUMNS = ("id", "time", "template", "ncc", "hamming", "channels", "sequence")
_CSV_MEASURES = ("lag_mad", "amplitude_ratio", "relative_magnitude", "magnitude")


def read_jsonl(path: Path) -> Iterator[Detection]:
    """Yield the detections of a JSON Lines file. A bad line raises an InputError that gives its number."""
    with open_input(path) as file:
        encoding = encoding_of(file.peek(4))
        lines = io.TextIOWrapper(file, encoding, "surrogateescape" if encoding == "utf-8-sig" else "replace")
        for number, line in enumerate(iter(partial(lines.readline, _LONGEST_LINE + 1), ""), 1):
            try:
                if len(line) > _LONGEST_LINE:
                    raise ValueError(f"longer than {_LONGEST_LINE} characters, which is the limit")
                if not is_legible(line):
                    raise ValueError("not UTF-8 text")
                if line.strip():
                    yield Detection.from_json(line)
            except ValueError as error:
                raise InputError(f"{path}: line {number}: {error}") from None


def write_jsonl(detections: Iterable[Detection], file: BinaryIO) -> int:
    """Write each detection as a line of JSON, and return the number written."""
    return sum(bool(file.write(f"{detection.to_json()}\n".encode())) for detection in detections)


def write_csv(detections: Iterable[Detection], file: BinaryIO, locations: "Locations | None" = None) -> int:
    """Write the detections as CSV, and return the number written.

    With `locations`, a relocated event gets its new time and place, and further columns keep the detection's time and
    the template's place.
    """
    frame = None

    def cells(found: Detection, place: Place | None) -> list[float | None]:
        nonlocal frame
        if place and place.frame != (frame := frame or place.frame):
            raise InputError(f"{found.id}: its coordinates are {place.frame}, and the earlier ones {frame}")
        return list(place.to_dict().values()) if place else [None] * 3

    def row(found: Detection) -> list[object]:
        origin, fields = locations.of(found) if locations else None, found.to_dict()
        former = [int(bool(origin)), fields["time"], *cells(found, found.location)] if locations else []
        if origin:
            fields["time"] = format_time(origin.time_ns)
        place = cells(found, origin.place if origin else found.location)
        return [*map(fields.get, _CSV_COLUMNS + _CSV_MEASURES), *place, found.magnitude_type, *former]

    with tempfile.TemporaryFile() as body:  # The coordinates' names are known only after the rows.
        count = write_rows(map(row, detections), body)
        keys = KEYS[frame or "geographic"]
        added = ["relocated", "detection_time", *(f"template_{key}" for key in keys)] if locations else []
        write_rows([[*_CSV_COLUMNS, *_CSV_MEASURES, *keys, "magnitude_type", *added]], file)
        body.seek(0)
        shutil.copyfileobj(body, file)
    return count


def write_rows(rows: Iterable[Iterable[object]], file: BinaryIO) -> int:
    """Write the rows as CSV in UTF-8, and return the number written."""

    def write_row(cells: Iterable[object]) -> bool:
        line = io.StringIO()
        csv.writer(line).writerow(map(_as_text, cells))
        return bool(file.write(line.getvalue().encode(errors="backslashreplace")))

    return sum(map(write_row, rows))


def _as_text(cell: object) -> object:
    """Put an apostrophe before any text that a spreadsheet would take for a formula."""
    risky = isinstance(cell, str) and (cell.startswith(("\t", "\r")) or cell.lstrip().startswith(("=", "+", "-", "@")))
    return f"'{cell}" if risky else cell
