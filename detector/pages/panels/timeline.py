"""This module makes the panels of event rates, magnitudes and families over time.

The size of each panel's data is bounded, however many detections there are.
"""

from collections.abc import Mapping

import numpy as np

from detector.pages.panels import Json
from detector.pages.panels.events import Events
from detector.pages.panels.period import Period

_MOST_BINS, _MOST_GROUPS = 120, 20
_DOT_GRID = 200, 30  # Of very many events, only one is drawn in each cell of this grid of times and magnitudes.


def timeline(events: Events, period: Period, family_of: Mapping[str, str]) -> Json:
    """Return the data of the panels "rates", "magnitudes" and "families", with None for a panel that would be empty.

    The events must lie in the period. `family_of` gives a template's family by the template's id.
    """
    if not len(events):
        return dict.fromkeys(("rates", "magnitudes", "families"))
    edges_ns, width = period.bins(min(_MOST_BINS, 30 + len(events) // 4))
    bins, count = np.searchsorted(edges_ns, events.time_ns, "right") - 1, len(edges_ns) - 1
    axis = {"edges": period.seconds(edges_ns.clip(*period)).tolist(), "bin": width}
    new, self_matches = (
        np.bincount(bins[part], minlength=count).tolist() for part in (~events.is_template, events.is_template)
    )
    names, groups = events.groups(family_of)
    sizes = np.bincount(groups)
    largest = np.argsort(-sizes, kind="stable")[: min(_MOST_GROUPS, np.count_nonzero(sizes > 1))].tolist()
    rows = [
        {"name": names[group], "counts": np.bincount(bins[groups == group], minlength=count).tolist()}
        for group in largest
    ]
    others = {"groups": int(np.count_nonzero(sizes)) - len(rows), "detections": len(events) - int(sizes[largest].sum())}
    return {
        "rates": axis | {"new": new, "own": self_matches},
        "magnitudes": _magnitudes(events.only(np.isfinite(events.magnitude)), period),
        "families": axis | {"rows": rows, "others": others} if rows else None,
    }


def _magnitudes(events: Events, period: Period) -> Json | None:
    if not len(events):
        return None
    seconds, sizes, (columns, rows) = period.seconds(events.time_ns), events.magnitude, _DOT_GRID
    shown = np.arange(len(events))
    if len(events) > columns * rows // 2:
        column, row = (
            np.rint((values - values.min()) / (np.ptp(values) or 1) * (cells - 1)).astype(np.int64)
            for values, cells in ((seconds, columns), (sizes, rows))
        )
        cells = np.full(columns * rows, -1)
        cells[column * rows + row] = shown
        shown = cells[cells >= 0]
    dots = zip(seconds[shown].tolist(), sizes[shown].tolist(), events.is_template[shown].tolist(), strict=True)
    return {"dots": list(dots), "events": len(events)}
