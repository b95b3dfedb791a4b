"""The counts of the daemon's work since its start, through every live search."""

from typing import Any

from detector.search.detector import Detector
from detector.search.stats import Stats, added
from detector.waveforms.conditioning.conditioner import StreamCounts


class WorkTally:
    """The work of second searches is counted only as the stage `again`. Any thread may read it."""

    def __init__(self, intake: StreamCounts) -> None:
        self._own = Stats(intake)
        self._own.seconds |= {"spool": 0.0, "again": 0.0}
        self._counted: tuple[Detector | None, dict[str, Any]] = None, {}  # With the sum of its predecessors.

    def spent(self, stage: str, seconds: float) -> None:
        self._own.seconds = self._own.seconds | {stage: self._own.seconds.get(stage, 0) + seconds}

    def follow(self, live: Detector | None) -> None:
        old, earlier = self._counted
        self._counted = live, added(earlier, _counts_of(old))

    def counts(self) -> dict[str, Any]:
        live, earlier = self._counted
        return added(_counts_of(live), added(earlier, self._own.to_dict()))


def _counts_of(live: Detector | None) -> dict[str, Any]:
    """Its packets are pieces of the spool, and no measure of what came."""
    summary = live.summary() if live else {}
    return {key: value for key, value in summary.items() if key not in ("plan", "packets")}
