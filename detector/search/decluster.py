"""This module declusters matches: of the matches that are close in time, only the highest becomes a detection."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from detector.core.compute.jit import kernel
from detector.core.config.schema import DetectionConfig
from detector.core.datatypes.arrays import F64, I64, Bool
from detector.core.datatypes.detection import Detection
from detector.core.datatypes.place import further_apart, points_km
from detector.core.datatypes.timebase import to_ns
from detector.templates.library import Library


class DeclusterRule(NamedTuple):
    """This rule says which matches compete to be the detection of one event.

    A match is a detection if no other match within `separation_ns` is higher, whether or not that other match is a
    detection. Of equal matches the earliest is kept, and then the match whose template comes first. Templates that lie
    more than `independent_km` apart do not compete.
    """

    separation_ns: int
    independent_km: float | None
    points: F64  # Each row is a template's place from `points_km`. There are no rows without `independent_km`.

    @classmethod
    def of(cls, rules: DetectionConfig, library: Library) -> "DeclusterRule":
        places = [library.place_of(number) for number in range(len(library.ids) if rules.independent_km else 0)]
        return cls(to_ns(rules.min_separation), rules.independent_km, points_km(places))

    def winners(self, time_ns: I64, merit: F64, template: I64) -> I64:
        """Return the indices of the matches that remain after declustering, in time order.

        `merit` is the value by which matches are ranked, usually their ncc.
        """
        order = np.lexsort((template, time_ns))
        rules = self.separation_ns, self.points, self.independent_km or 0
        return order[_unbeaten_matches(time_ns[order], merit[order], template[order], *rules)]


class Declusterer:
    """A declusterer holds a stream's detections back until no later match can replace them under a `DeclusterRule`.

    The fields are never changed in place, so a shallow copy is independent.
    """

    def __init__(self, rule: DeclusterRule) -> None:
        self._rule, self._separation_ns = rule, rule.separation_ns
        self._matches: tuple[I64, F64, I64] = (np.empty(0, np.int64), np.empty(0), np.empty(0, np.int64))
        # The detections that are held back are keyed by time, template and merit.
        self._candidates: dict[tuple[int, int, float], Detection] = {}
        self.released: list[Detection] = []  # These are the latest detections that were released.

    def add(self, time_ns: I64, merit: F64, template: I64, detections: Mapping[int, Detection]) -> None:
        """Take in new matches, which are ranked by `merit`, usually their ncc.

        `detections` maps the index of each new match that no other new match beats to that match's detection.
        """
        known = {(int(time_ns[n]), int(template[n]), merit[n]): new for n, new in detections.items()} | self._candidates
        self._matches = time_ns, merit, template = (
            np.concatenate([self._matches[0], time_ns]),
            np.concatenate([self._matches[1], merit]),
            np.concatenate([self._matches[2], template]),
        )
        winners = self._rule.winners(time_ns, merit, template)
        keys = zip(time_ns[winners].tolist(), template[winners].tolist(), merit[winners].tolist(), strict=True)
        self._candidates = {key: known[key] for key in keys if key in known}

    def release(self, complete_ns: int) -> list[Detection]:
        """Return the detections that have become certain, given that no match before `complete_ns` is still to come."""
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
        """Return whether `found` must be dropped, as it competes with or precedes the released detection `old`."""
        if abs(found.time_ns - old.time_ns) > self._separation_ns:
            return found.time_ns < old.time_ns
        return not further_apart(found.location, old.location, self._rule.independent_km)


@kernel("b1[::1](i8[::1], f8[::1], i8[::1], i8, f8[:, ::1], f8)")
def _unbeaten_matches(
    time_ns: I64, merit: F64, template: I64, separation_ns: int, points: F64, independent_km: float
) -> Bool:
    """Return for each of the matches, which must be in time order, whether no competing match is higher.

    Each match's `merit`, usually the ncc, is compared with that of ever more distant neighbours in time, and for most
    matches a higher one is soon found. `points` has a row of coordinates in km for each template, or is empty if all
    templates compete.
    """
    unbeaten = np.ones(len(merit), np.bool_)
    for n in range(len(merit)):
        step, within = 1, True
        while within and unbeaten[n]:
            within = False
            for other in (n - step, n + step):
                if 0 <= other < len(merit) and abs(time_ns[other] - time_ns[n]) <= separation_ns:
                    within = True
                    if merit[other] > merit[n] or (merit[other] == merit[n] and other < n):
                        squares = 0.0
                        for axis in range(points.shape[1] if len(points) else 0):
                            apart = points[template[n], axis] - points[template[other], axis]
                            squares += apart * apart if apart == apart else 0.0
                        unbeaten[n] &= squares > independent_km * independent_km
            step += 1
    return unbeaten
