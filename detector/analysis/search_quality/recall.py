"""How much of one run's catalogue another run has."""

from collections.abc import Sequence

import numpy as np

from detector.core.datatypes.arrays import Bool
from detector.core.datatypes.detection import SELF_MATCH, Detection
from detector.search.replay.census import Census


def pair_up(first_ns: Sequence[int], second_ns: Sequence[int], reach_ns: int) -> dict[int, int]:
    """Places in two rising lists of times, paired one to one and nearest first."""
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
    return [detection.time_ns for detection in detections]


class Reference:
    """The exhaustive filter's catalogue. Its *new events* are those that are not a template finding itself."""

    def __init__(self, census: Census, reach_ns: int, least_ncc: float = 0.0) -> None:
        self._times, self._reach_ns = times(census.detections), reach_ns
        self._is_new: Bool = np.array([least_ncc <= found.ncc < SELF_MATCH for found in census.detections], np.bool_)
        self.new = [found for found, is_new in zip(census.detections, self._is_new, strict=True) if is_new]
        places = [census.around(found, reach_ns) for found in self.new]
        self._pairs = np.array([len(some) for some in places])
        self.templates_matched = [len(set(census.matches.template[some])) for some in places]

    def compare(self, detections: Sequence[Detection]) -> tuple[float | None, int]:
        """The share found of the new events, if there are any, and the number of detections that it lacks."""
        pairs = pair_up(self._times, times(detections), self._reach_ns)
        recall = float(self._is_new[list(pairs)].sum() / len(self.new)) if self.new else None
        return recall, len(detections) - len(pairs)

    def by_chance(self, share: float) -> float | None:
        """The recall to expect of correlating that share of the pairs, picked at random."""
        return float(np.mean(1 - (1 - share) ** self._pairs)) if self.new else None
