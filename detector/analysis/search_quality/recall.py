"""This module measures recall, which is the share of a reference catalogue's events that another run has found."""

from collections.abc import Sequence

import numpy as np

from detector.core.datatypes.arrays import Bool
from detector.core.datatypes.detection import Detection, is_self_match
from detector.search.replay.replay_matches import ReplayMatches


def pair_up(first_ns: Sequence[int], second_ns: Sequence[int], reach_ns: int) -> dict[int, int]:
    """Pair the times of two sorted lists one to one, nearest first, where they lie at most `reach_ns` apart.

    The result maps an index in the first list to an index in the second.
    """
    second = np.array(second_ns, np.int64)
    candidates = [
        (abs(second_ns[other] - time_ns), place, other)
        for place, time_ns in enumerate(first_ns)
        for other in range(*np.searchsorted(second, [time_ns - reach_ns, time_ns + reach_ns + 1]))
    ]
    pairs: dict[int, int] = {}
    taken: set[int] = set()
    for _, place, other in sorted(candidates):
        if place not in pairs and other not in taken:
            pairs[place] = other
            taken.add(other)
    return pairs


def times(detections: Sequence[Detection]) -> list[int]:
    """Return the detections' times in nanoseconds."""
    return [detection.time_ns for detection in detections]


class Reference:
    """A reference is the exhaustive filter's catalogue, against which other runs are measured.

    Its *new events* are the detections that reach `least_ncc` and are not a template finding itself.
    """

    def __init__(self, replayed: ReplayMatches, reach_ns: int, least_ncc: float = 0.0) -> None:
        self._times, self._reach_ns = times(replayed.detections), reach_ns
        own = [is_self_match(one.ncc, one.time_ns, one.template_time_ns) for one in replayed.detections]
        self._is_new: Bool = np.array([one.ncc >= least_ncc for one in replayed.detections], np.bool_) & ~np.array(
            own, np.bool_
        )
        self.new = [found for found, is_new in zip(replayed.detections, self._is_new, strict=True) if is_new]
        places = [replayed.around(found, reach_ns) for found in self.new]
        self._pairs = np.array([len(some) for some in places])
        self.templates_matched = [len(set(replayed.matches.template[some])) for some in places]

    def compare(self, detections: Sequence[Detection]) -> tuple[float | None, int]:
        """Return the share of the new events that `detections` has, and how many detections the reference lacks.

        The share is None if the reference has no new events.
        """
        pairs = pair_up(self._times, times(detections), self._reach_ns)
        recall = float(self._is_new[list(pairs)].sum() / len(self.new)) if self.new else None
        return recall, len(detections) - len(pairs)

    def by_chance(self, share: float) -> float | None:
        """Return the recall to expect if only a random `share` of the pairs of a template and a hop were correlated."""
        return float(np.mean(1 - (1 - share) ** self._pairs)) if self.new else None
