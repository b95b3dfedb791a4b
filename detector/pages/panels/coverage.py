"""When each channel had data, in the classes that the colour scale names."""

from collections.abc import Mapping

import numpy as np

from detector.core.datatypes.arrays import F64, I64
from detector.pages.panels import Json
from detector.pages.panels.period import Period

BINS = 240
_WHOLE = 1 - 1e-6
# Each class with the share of a bin's time from which on it holds.
_CLASSES = {"none": 0.0, "under 50%": 1e-6, "50 to 90%": 0.5, "90 to 99%": 0.9, "over 99%": 0.99, "all": _WHOLE}
_UNKNOWN = "not on record"


def held(spans_ns: I64, period: Period) -> F64:
    """[bin] the share of its time that these [span, 2] cover. They are in order, and do not overlap."""
    if not len(spans_ns):
        return np.zeros(BINS)
    seconds = period.seconds(spans_ns.clip(*period))
    before = np.repeat(np.cumsum(np.r_[0, np.diff(seconds).ravel()]), 2)[1:-1]
    edges = np.linspace(0, period.to_json()["seconds"], BINS + 1)
    shares: F64 = np.diff(np.interp(edges, seconds.ravel(), before)) / np.diff(edges)
    return shares


def coverage(had: Mapping[str, F64], expected: Mapping[str, F64] | None, meaning: str) -> Json | None:
    """By channel, the share of each bin that it `had` data in, and that data was `expected` in; by default all."""
    rows, most_due = [], BINS if expected is None else max((due.sum() for due in expected.values()), default=0)
    for channel, with_data in sorted(had.items()):
        due = np.ones(BINS) if expected is None else expected[channel]
        shares = (with_data / np.maximum(due, 1e-12)).clip(0, 1)
        classes = np.where(due > 1e-9, np.searchsorted(list(_CLASSES.values()), shares, "right") - 1, len(_CLASSES))
        share = min(1.0, float(with_data.sum() / most_due)) if most_due else None
        rows.append({"channel": channel, "share": share, "classes": (48 + classes).astype(np.uint8).tobytes().decode()})
    known = any(row["share"] is not None for row in rows)
    return {"rows": rows, "classes": [*_CLASSES, _UNKNOWN], "meaning": meaning} if known else None
