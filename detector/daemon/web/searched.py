"""This module makes the panel that shows which times of a state folder were searched, and which are holes."""

from collections.abc import Iterable

from detector.daemon.state.digest import StoreDigest
from detector.pages.panels import Json
from detector.pages.panels.coverage import coverage, held
from detector.pages.panels.period import Period

_MEANING = "The colour is the share of the time that was searched. The rest are holes, for which no data has come."


def searched_coverage(digest: StoreDigest, channels: Iterable[str], period: Period) -> Json | None:
    """Return the plot data of the share of time that was searched on each channel during the period."""
    had = {name: held(digest.spans("searched", name, *period), period) for name in channels}
    passed = {name: own + held(digest.spans("holes", name, *period), period) for name, own in had.items()}
    return coverage(had, passed, _MEANING)
