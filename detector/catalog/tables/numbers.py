"""This module reads numbers and coordinates from a table's cells."""

import math
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping

from detector.catalog.tables.table import first_of
from detector.core.datatypes.place import KEYS, Frame, Place

MISSING = ("", "-", "--", "nan", "na", "n/a", "#n/a", "null", "none")
_LATITUDE = [name + unit for name in ("latitude", "lat") for unit in ("", "deg", "degrees", "n", "degn")]
_LONGITUDE = [name + unit for name in ("longitude", "lon", "long") for unit in ("", "deg", "degrees", "e", "dege")]
# Each column name maps to the factor that turns the column's values into kilometres downwards.
_DEPTHS = {name + unit: km for name in ("depth", "dep") for unit, km in {"km": 1.0, "": 1.0, "m": 1e-3}.items()}
_DEPTHS["zkm"] = 1.0  # GaMMA writes this column, which may stand beside a latitude and a longitude.
_ELEVATIONS = {
    name + unit: km
    for name in ("elevation", "elev", "altitude", "alt", "height")
    for unit, km in {"m": -1e-3, "masl": -1e-3, "": -1e-3, "km": -1.0}.items()
}
_THOUSANDS = r"[+-]?[1-9]\d{0,2}(?:%s\d{3})+"


class Numbers:
    """Numbers parses the numeric cells of one file, whose decimal mark may be a point or a comma.

    A cell such as `1,234` does not show which mark the file uses, but another of the file's `cells` mostly does.
    """

    def __init__(self, cells: Iterable[str], separator: str) -> None:
        marks = {mark for cell in cells if (mark := _decimal_mark(cell))}
        self._mark = marks.pop() if len(marks) == 1 else None
        self._separator = separator

    def plain(self, cell: str) -> str:
        """Return the cell's text with a decimal point and without separators of thousands.

        Raise ValueError if a comma could mark either decimals or thousands.
        """
        text = re.sub(r"[\s'\u2019]", "", unicodedata.normalize("NFKC", cell)).replace("\u2212", "-")
        mark = _decimal_mark(text) or self._mark or ("," if "," in text and self._separator == ";" else None)
        if mark is None and text.count(",") == 1:
            raise ValueError(f"{cell!r} is ambiguous: its comma may mark decimals or thousands; write a point or none")
        return text.replace(".", "").replace(",", ".") if mark == "," else text.replace(",", "")

    def __call__(self, cell: str, signs: str = "") -> float | None:
        """Return the cell's number, or None if the cell is empty or marks a missing value.

        `signs` holds the two letters that may stand for plus and minus, such as "NS". Raise ValueError for other text.
        """
        if cell.lower() in MISSING:
            return None
        text = self.plain(cell.upper().rstrip(f"{signs}° "))
        if not re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)(E[+-]?\d+)?", text) or not math.isfinite(float(text)):
            raise ValueError(f"{cell!r:.60} is not a number")
        return -float(text) if signs and cell.upper().endswith(signs[1]) else float(text)


def _decimal_mark(cell: str) -> str | None:
    """Return the decimal mark that a cell clearly uses, or None if the cell does not show it."""
    if not (marks := re.findall("[.,]", cell)) or not re.fullmatch(r"[-+\u2212\d.,\seE]+", cell):
        return None
    return None if re.fullmatch(_THOUSANDS % re.escape(marks[-1]), cell) else str(marks[-1])


class PlaceColumns:
    """PlaceColumns finds and reads the columns of a table that give a location.

    These are latitude, longitude and a depth (or an elevation, for `sensors`), or else x, y and z with their unit.
    """

    def __init__(self, names: Collection[str], *, sensors: bool) -> None:
        downs = _ELEVATIONS if sensors else _DEPTHS
        choices: dict[Frame, list[str | None]] = {
            "geographic": [first_of(names, known) for known in (_LATITUDE, _LONGITUDE, list(downs))],
            **{
                frame: [first_of(names, [key.replace("_", "")]) for key in keys]
                for frame, keys in KEYS.items()
                if frame != "geographic"
            },
        }
        self.frame = next((frame for frame, columns in choices.items() if all(columns[:2])), None)
        self.columns = [name for name in choices[self.frame] if name] if self.frame else []
        self._scale = downs.get("".join(self.columns[2:]), 1.0)
        self._units = ["deg", "deg", "km" if abs(self._scale) == 1 else "m"] if self.frame == "geographic" else []

    def place(self, cells: Mapping[str, str], number: Numbers) -> Place | None:
        """Return the place in one row's cells, or None if the row has none.

        Raise ValueError for a faulty coordinate.
        """
        if not self.frame:
            return None
        units = self._units or [self.frame] * 3
        texts = [
            re.sub(rf"(?<=\d)\s*{unit}$", "", cells[name]) for name, unit in zip(self.columns, units, strict=False)
        ]
        first, second = number(texts[0], "NS"), number(texts[1], "EW")
        down = number(texts[2]) if texts[2:] else None
        if first is None or second is None:
            return None
        if self.frame == "geographic" and (abs(first) > 90 or abs(second) > 360):
            raise ValueError(f"{first:g}, {second:g} is not a latitude and a longitude")
        return Place(self.frame, first, second, None if down is None else round(down * self._scale, 9))
