"""The coverage panel of a state folder, from its record of what was searched and what is a hole."""

from collections.abc import Iterable

from detector.daemon.state.digest import StoreDigest
from detector.pages.panels import Json
from detector.pages.panels.coverage import coverage, held
from detector.pages.panels.period import Period

_MEANING = "The colour is the share of the time that was searched. The rest are holes, for which no data has come."


def searched_coverage(digest: StoreDigest, channels: Iterable[str], period: Period) -> Json | None:
    had = {name: held(digest.spans("searched", name, *period), period) for name in channels}
    passed = {name: own + held(digest.spans("holes", name, *period), period) for name, own in had.items()}
    return coverage(had, passed, _MEANING)
