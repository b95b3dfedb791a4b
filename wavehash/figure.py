"""This module draws detections against time. It is kept apart because Matplotlib is slow to import."""

from collections.abc import Sequence

import numpy as np
from matplotlib import dates, pyplot, ticker
from matplotlib.figure import Figure

from detector.core.datatypes.detection import Detection, is_self_match
from detector.core.datatypes.timebase import NS, format_time

_NEW, _TEMPLATE = "#1f6fb2", "#d9541e"


def history(detections: Sequence[Detection]) -> Figure:
    """Return a figure of three panels against time: the cumulative count, the correlations and the magnitudes."""
    found = sorted(detections, key=lambda one: one.time_ns)
    sized = any(one.magnitude is not None for one in found)
    values = {
        "Correlation": [one.ncc for one in found],
        "Magnitude" if sized else "Magnitude less\nthe template's": [
            one.magnitude if sized else one.relative_magnitude for one in found
        ],
    }
    figure, (count, *panels) = pyplot.subplots(3, sharex=True, figsize=(9, 6), layout="constrained")
    time_ns = np.array([one.time_ns for one in found], np.int64)
    if found and 0 < np.ptp(time_ns) < 2 * NS:  # Matplotlib's dates cannot tell a laboratory's events apart.
        times = (time_ns - time_ns[0]) / NS
        panels[-1].set_xlabel(f"Seconds after {format_time(found[0].time_ns)}")
    else:
        times = dates.date2num(time_ns.astype("datetime64[ns]"))
        panels[-1].set_xlabel("Time (UTC)")
        panels[-1].xaxis.set_major_locator(locator := dates.AutoDateLocator() if found else ticker.NullLocator())
        if found:  # Matplotlib 3.8 cannot format an empty list of dates.
            panels[-1].xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        if found and not np.ptp(time_ns):
            panels[-1].set_xlim(times[0] - 1 / 1440, times[0] + 1 / 1440)  # The default would be two years.
    count.step(np.r_[times[:1], times], np.arange(len(found) + bool(found)), "k", where="post")
    count.set(ylabel="Cumulative count", ylim=(0, 1.05 * max(1, len(found))))
    count.yaxis.set_major_locator(ticker.MaxNLocator(5, integer=True))
    own = np.array([is_self_match(one.ncc, one.time_ns, one.template_time_ns) for one in found], np.bool_)
    kinds = (~own, _NEW, f"new events ({sum(~own)})"), (own, _TEMPLATE, f"templates' own events ({sum(own)})")
    for axes, (label, column) in zip(panels, values.items(), strict=True):
        for chosen, colour, name in kinds:
            axes.scatter(times[chosen], np.array(column, np.float64)[chosen], 14, colour, label=name, linewidths=0)
        axes.set_ylabel(label)
    panels[0].set_ylim(0, 1.05)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper left", ncols=2, frameon=False)
    return figure
