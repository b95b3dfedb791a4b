"""This module sums the counts of the daemon's work over all the live searches since the daemon's start."""

from typing import Any

from detector.search.detector import Detector
from detector.search.stats import Stats, added
from detector.waveforms.conditioning.conditioner import StreamCounts


class WorkTally:
    """A tally holds the daemon's counts of packets, windows and time spent. Any thread may read the counts.

    Searches of data that the live search has already passed are counted only as time, under the stage name `again`.
    """

    def __init__(self, intake: StreamCounts) -> None:
        self._own = Stats(intake)
        self._own.seconds |= {"spool": 0.0, "again": 0.0}
        # This pairs the live detector with the summed counts of all earlier detectors.
        self._counted: tuple[Detector | None, dict[str, Any]] = None, {}

    def spent(self, stage: str, seconds: float) -> None:
        """Add these seconds to the time spent in a stage."""
        self._own.seconds = self._own.seconds | {stage: self._own.seconds.get(stage, 0) + seconds}

    def follow(self, live: Detector | None) -> None:
        """Count the work of this detector from now on, and keep the totals of the former detector."""
        old, earlier = self._counted
        self._counted = live, added(earlier, _counts_of(old))

    def counts(self) -> dict[str, Any]:
        live, earlier = self._counted
        return added(_counts_of(live), added(earlier, self._own.to_dict()))


def _counts_of(live: Detector | None) -> dict[str, Any]:
    """Return a detector's counts, except that of packets, which counts reads from the spool and not arrivals."""
    summary = live.summary() if live else {}
    return {key: value for key, value in summary.items() if key not in ("plan", "packets")}
