"""Of the matches that are close in time, the highest is the detection."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from detector.core.config.schema import DetectionConfig
from detector.core.datatypes.arrays import F64, I64
from detector.core.datatypes.detection import Detection
from detector.core.datatypes.place import further_apart, points_km
from detector.core.datatypes.timebase import to_ns
from detector.search.kernels.decluster import unbeaten_matches
from detector.templates.library import Library


class Rivalry(NamedTuple):
    """A match is a detection if no other within `separation_ns` is higher, whether or not that one is a detection.

    Of equal matches the earliest wins, then the one whose template comes first. Templates that lie more than
    `independent_km` apart are no rivals.
    """

    separation_ns: int
    independent_km: float | None
    points: F64  # [template] from `points_km`; empty without `independent_km`

    @classmethod
    def of(cls, rules: DetectionConfig, library: Library) -> "Rivalry":
        places = [library.place_of(number) for number in range(len(library.ids) if rules.independent_km else 0)]
        return cls(to_ns(rules.min_separation), rules.independent_km, points_km(places))

    def winners(self, time_ns: I64, merit: F64, template: I64) -> I64:
        """The places of the matches that none of the others beats, in time order."""
        order = np.lexsort((template, time_ns))
        rules = self.separation_ns, self.points, self.independent_km or 0
        return order[unbeaten_matches(time_ns[order], merit[order], template[order], *rules)]


class Declusterer:
    """Applies a `Rivalry` to a stream. Its fields are never changed in place, so a shallow copy is independent."""

    def __init__(self, rivalry: Rivalry) -> None:
        self._rivalry, self._separation_ns = rivalry, rivalry.separation_ns
        self._matches: tuple[I64, F64, I64] = (np.empty(0, np.int64), np.empty(0), np.empty(0, np.int64))
        self._candidates: dict[tuple[int, int, float], Detection] = {}  # By time, template and merit.
        self.released: list[Detection] = []  # The latest ones.

    def add(self, time_ns: I64, merit: F64, template: I64, detections: Mapping[int, Detection]) -> None:
        """Take in matches. `detections` has those that are winners among them, by their places."""
        known = {(int(time_ns[n]), int(template[n]), merit[n]): new for n, new in detections.items()} | self._candidates
        self._matches = time_ns, merit, template = (
            np.concatenate([self._matches[0], time_ns]),
            np.concatenate([self._matches[1], merit]),
            np.concatenate([self._matches[2], template]),
        )
        winners = self._rivalry.winners(time_ns, merit, template)
        keys = zip(time_ns[winners].tolist(), template[winners].tolist(), merit[winners].tolist(), strict=True)
        self._candidates = {key: known[key] for key in keys if key in known}

    def release(self, complete_ns: int) -> list[Detection]:
        """The detections that are certain, given that no match before `complete_ns` is still to come."""
        certain_ns = complete_ns - self._separation_ns
        if not len(self._matches[0]):
            return []
        certain = [self._candidates[key] for key in sorted(self._candidates) if key[0] < certain_ns]
        self._candidates = {key: candidate for key, candidate in self._candidates.items() if key[0] >= certain_ns}
        time_ns, merit, template = self._matches
        needed = time_ns >= certain_ns - self._separation_ns
        self._matches = time_ns[needed], merit[needed], template[needed]
        # Only a flush can have released a detection that a later one comes too close to.
        fresh = [found for found in certain if not any(self._follows(found, old) for old in self.released)]
        if fresh:
            latest_ns = max(found.time_ns for found in self.released + fresh)
            self.released = [old for old in self.released + fresh if old.time_ns >= latest_ns - self._separation_ns]
        return fresh

    def _follows(self, found: Detection, old: Detection) -> bool:
        """Whether it is a rival of one that is out already, or has been overtaken by that one."""
        if abs(found.time_ns - old.time_ns) > self._separation_ns:
            return found.time_ns < old.time_ns
        return not further_apart(found.location, old.location, self._rivalry.independent_km)
