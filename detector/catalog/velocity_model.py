"""This module reads the wave speeds against depth from the configuration's `medium.layers` or `medium.model`."""

import math
import re
from importlib.resources import files
from pathlib import Path

import numpy as np

from detector.core.config.schema import MediumConfig
from detector.core.datatypes.arrays import F64
from detector.core.io.errors import InputError
from detector.core.io.files import read_text

_ENDINGS = (".tvel", ".nd")
_MOST_BYTES, _MOST_ROWS = 2**20, 1000
_TVEL_TITLE_LINES = 2


def velocity_profile(medium: MediumConfig) -> F64:
    """Return the medium as rows of (depth in km, P speed, S speed), down to the core at most.

    Two rows of one depth are an interface. The speeds, in km/s, are linear between rows, and stay constant above the
    first row and below the last.
    """
    if medium.model:
        return _read(Path(medium.model) if Path(medium.model).suffix else _shipped(medium.model))
    rows = np.repeat(np.array(medium.layers), 2, axis=0)
    return np.column_stack([rows[1:, 0], rows[:-1, 1:]])


def _shipped(name: str) -> Path:
    """Return the path of a model that comes with ObsPy's TauP, such as iasp91. Raise InputError for an unknown name."""
    paths = {path.stem: path for path in Path(str(files("obspy")), "taup", "data").iterdir() if path.suffix in _ENDINGS}
    if name.lower() not in paths:
        known = ", ".join(sorted(paths))
        raise InputError(f"medium.model: {name!r} is neither a .tvel or .nd file nor one of TauP's models: {known}")
    return paths[name.lower()]


def _read(path: Path) -> F64:
    """Read the rows of depth, P speed and S speed from a .tvel or .nd file.

    TauP's reader is not used, because its errors name no line, and because it takes the last depth of a crustal model
    for the planet's radius.
    """
    if path.suffix.lower() not in _ENDINGS:
        raise InputError(
            f"{path}: medium.model takes a .tvel or .nd text file; for a .npz, name the file it was made of"
        )
    rows: list[tuple[float, ...]] = []
    for number, line in enumerate(read_text(path, _MOST_BYTES).split("\n"), 1):
        cells = re.split(r"#|//", line)[0].split()
        is_title = path.suffix.lower() == ".tvel" and number <= _TVEL_TITLE_LINES
        if is_title or not cells or (len(cells) == 1 and cells[0][0].isalpha()):  # A word names an interface.
            continue
        try:
            depth, p_speed, s_speed = row = tuple(map(float, cells[:3]))
        except ValueError:
            cause = f"should be a depth, a P speed and an S speed, not {line.strip()!r:.60}"
            raise InputError(f"{path}: line {number}: {cause}") from None
        if s_speed == 0 and depth > 1000 and rows:
            break  # The fluid core begins here.
        if fault := _fault(depth, p_speed, s_speed, rows[-1][0] if rows else -math.inf):
            raise InputError(f"{path}: line {number}: {fault}")
        rows.append(row)
    if not 0 < len(rows) <= _MOST_ROWS:
        raise InputError(f"{path}: has {len(rows)} rows of depth and speeds, and needs 1 to {_MOST_ROWS}")
    return np.array(rows)


def _fault(depth: float, p_speed: float, s_speed: float, depth_above: float) -> str | None:
    """Return what is wrong with one row of a velocity model, or None if the row is sound."""
    if s_speed == 0:
        return "S does not pass a fluid layer; leave out the water, and give the sensors their depth below sea level"
    if not 0 < s_speed < p_speed <= 30:
        return f"needs a P speed in km/s and a lower S speed, not {p_speed:g} and {s_speed:g}"
    if not -10 <= depth <= 6400:
        return f"the depth should be in km, not {depth:g}"
    return f"the depth {depth:g} lies above the row before" if depth < depth_above else None
