"""This module makes the panel that shows by colour how complete each channel's data is over time."""

from collections.abc import Mapping

import numpy as np

from detector.core.datatypes.arrays import F64, I64
from detector.pages.panels import Json
from detector.pages.panels.period import Period

BINS = 240
_WHOLE = 1 - 1e-6
# Each class is given with the least share of a bin's time that must have data.
_CLASSES = {"none": 0.0, "under 50%": 1e-6, "50 to 90%": 0.5, "90 to 99%": 0.9, "over 99%": 0.99, "all": _WHOLE}
_UNKNOWN = "not on record"


def held(spans_ns: I64, period: Period) -> F64:
    """Return the share of each of the period's time bins that the spans cover.

    Each row of `spans_ns` is a start and an end. The spans must be in time order and must not overlap.
    """
    if not len(spans_ns):
        return np.zeros(BINS)
    seconds = period.seconds(spans_ns.clip(*period))
    before = np.repeat(np.cumsum(np.r_[0, np.diff(seconds).ravel()]), 2)[1:-1]
    edges = np.linspace(0, period.to_json()["seconds"], BINS + 1)
    shares: F64 = np.diff(np.interp(edges, seconds.ravel(), before)) / np.diff(edges)
    return shares


def coverage(had: Mapping[str, F64], expected: Mapping[str, F64] | None, meaning: str) -> Json | None:
    """Return the coverage panel's data, with a row of colour classes for each channel, or None if nothing is known.

    `had` gives by channel the share of each time bin that has data. `expected` gives the share in which data was
    expected, and None stands for all the time. `meaning` is the caption that explains the colours.
    """
    rows, most_due = [], BINS if expected is None else max((due.sum() for due in expected.values()), default=0)
    for channel, with_data in sorted(had.items()):
        due = np.ones(BINS) if expected is None else expected[channel]
        shares = (with_data / np.maximum(due, 1e-12)).clip(0, 1)
        classes = np.where(due > 1e-9, np.searchsorted(list(_CLASSES.values()), shares, "right") - 1, len(_CLASSES))
        share = min(1.0, float(with_data.sum() / most_due)) if most_due else None
        rows.append({"channel": channel, "share": share, "classes": (48 + classes).astype(np.uint8).tobytes().decode()})
    known = any(row["share"] is not None for row in rows)
    return {"rows": rows, "classes": [*_CLASSES, _UNKNOWN], "meaning": meaning} if known else None
