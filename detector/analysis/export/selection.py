"""This module chooses some of a run's detections, so that a stricter threshold needs no new search."""

import logging
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from detector.core.datatypes.detection import Detection
from detector.core.datatypes.timebase import format_time
from detector.core.io.errors import InputError, counted, some

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Selection:
    """A selection holds the conditions that a detection must meet. A condition that is None does not apply."""

    threshold: float | None = None  # This is the least `ncc`.
    min_magnitude: float | None = None
    max_magnitude: float | None = None
    start_ns: int | None = None
    end_ns: int | None = None  # A detection at this very time is left out.
    templates: frozenset[str] | None = None

    def __post_init__(self) -> None:
        if self.threshold is not None and not 0 <= self.threshold <= 1:
            raise InputError(f"the threshold is a correlation from 0 to 1, and cannot be {self.threshold}")
        low, high = self._magnitudes
        if not low <= high:
            raise InputError(f"no magnitude lies from {low} to {high}")
        if self.start_ns is not None and self.end_ns is not None and self.start_ns >= self.end_ns:
            raise InputError(f"the start, {format_time(self.start_ns)}, is not before the end")

    def chosen(self, detections: Iterable[Detection]) -> Iterator[Detection]:
        """Yield the detections that meet all conditions.

        At the end, warn of template ids that no detection has, and of detections that lack a magnitude to judge.
        """
        unseen, without_magnitude, (low, high) = set(self.templates or ()), 0, self._magnitudes
        needs_magnitude = (self.min_magnitude, self.max_magnitude) != (None, None)
        for found in detections:
            unseen.discard(found.template)
            if not self._meets_the_others(found):
                continue
            if found.magnitude is None and needs_magnitude:
                without_magnitude += 1
            elif found.magnitude is None or low <= found.magnitude <= high:
                yield found
        if unseen:
            log.warning("no detection was made by these templates: %s", some(sorted(unseen)))
        if without_magnitude:
            said = "left out %s without a magnitude, because their templates have none"
            log.warning(said, counted(without_magnitude, "detection"))

    @property
    def _magnitudes(self) -> tuple[float, float]:
        low, high = self.min_magnitude, self.max_magnitude
        return -math.inf if low is None else low, math.inf if high is None else high

    def _meets_the_others(self, found: Detection) -> bool:
        """Tell whether the detection meets the conditions other than those on its magnitude."""
        return (
            (self.threshold is None or found.ncc >= self.threshold)
            and (self.start_ns is None or found.time_ns >= self.start_ns)
            and (self.end_ns is None or found.time_ns < self.end_ns)
            and (self.templates is None or found.template in self.templates)
        )
