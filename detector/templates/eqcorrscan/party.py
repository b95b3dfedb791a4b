"""How EQcorrscan searched with a template, by the detections that a Party lists for it."""

import logging
import math
import re
from collections import Counter
from pathlib import Path
from statistics import median
from typing import NamedTuple

log = logging.getLogger(__name__)

DETECTIONS = "_detections.csv"  # After the template's name. A line is a detection, as `key: value; ` pairs.
READ_BYTES = 2**17  # The first lines say all that is needed.
_KINDS = ("MAD", "absolute", "av_chan_corr")


class PartySettings(NamedTuple):
    kind: str  # EQcorrscan's threshold_type.
    value: float  # The threshold that it was given.
    ncc: float  # The mean correlation that this came to.
    window_mad: float | None  # The MAD of the mean correlation, times the root of the number of windows.
    windows: int  # The fewest that a detection had.
    stations: int


def read_party_settings(path: Path, content: bytes) -> PartySettings | None:
    """None if the template detected nothing. Of several thresholds in one file, the commonest counts."""
    lines = content.decode(errors="replace").splitlines()[: -1 if len(content) == READ_BYTES else None]
    searches, faults = [], []
    for number, line in enumerate(lines, 1):
        try:
            searches += [_settings_of(line)] if line.strip() else []
        except (KeyError, ValueError) as error:
            faults.append(f"line {number}: {error}{' is missing' if isinstance(error, KeyError) else ''}")
    if faults:
        log.warning("%s: %s; passed over %d such detections", path, faults[0], len(faults))
    if not searches:
        return None
    kind, value = Counter(search[:2] for search in searches).most_common(1)[0][0]
    commonest = [search for search in searches if search[:2] == (kind, value)]
    mads = [search.window_mad for search in commonest if search.window_mad]
    fewest = min(search.windows for search in commonest), min(search.stations for search in commonest)
    return PartySettings(
        kind, value, median(search.ncc for search in commonest), median(mads) if mads else None, *fewest
    )


def _settings_of(line: str) -> PartySettings:
    """Raises KeyError or ValueError. The stored `threshold` is on the sum over the `no_chans` windows that had data."""
    values = {key.strip(): value.strip() for key, _, value in (pair.partition(":") for pair in line.split(";"))}
    if (kind := values["threshold_type"]) not in _KINDS:
        raise ValueError(f"the threshold_type {kind!r:.40} is none of {', '.join(_KINDS)}")
    value, total, windows = (float(values[key]) for key in ("threshold_input", "threshold", "no_chans"))
    least, most = (1, 1000) if kind == "MAD" else (0, windows if kind == "absolute" else 1)
    if not (1 <= windows < 1e6 and 0 < total <= windows and value > 0 and least <= value <= most):
        raise ValueError("its threshold or its number of channels is out of range")
    stations = set(re.findall(r"\(u?'([^']*)'", values.get("chans", "")))
    window_mad = total / value / math.sqrt(windows) if kind == "MAD" else None
    return PartySettings(kind, value, total / windows, window_mad, int(windows), len(stations) or int(windows))
