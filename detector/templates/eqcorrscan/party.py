"""This module reads, from a Party's detections, the threshold with which EQcorrscan searched for a template."""

import logging
import math
import re
from collections import Counter
from pathlib import Path
from statistics import median
from typing import NamedTuple

log = logging.getLogger(__name__)

# This ending follows the template's name. Each line of the file is a detection, written as `key: value; ` pairs.
DETECTIONS = "_detections.csv"
READ_BYTES = 2**17  # Only this much of the file is read, because the first lines say all that is needed.
_KINDS = ("MAD", "absolute", "av_chan_corr")


class PartySettings(NamedTuple):
    """PartySettings describes how EQcorrscan searched with one template, as far as the detections show."""

    kind: str  # This is EQcorrscan's threshold_type.
    value: float  # This is the threshold that EQcorrscan was given.
    ncc: float  # This is the mean correlation to which that threshold amounted.
    window_mad: float | None  # This is the MAD of the mean correlation, times the root of the number of windows.
    windows: int  # This is the fewest windows that a detection had.
    stations: int  # This is the fewest stations that a detection had.


def read_party_settings(path: Path, content: bytes) -> PartySettings | None:
    """Return the settings shown by one template's file of detections, or None if the template detected nothing.

    If the file has several thresholds, the commonest counts. Lines that cannot be read are passed over with a warning.
    """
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
    """Return the settings in one detection's line. Raise KeyError or ValueError if the line is faulty.

    The stored `threshold` applies to the sum of the correlations of the `no_chans` windows that had data.
    """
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
