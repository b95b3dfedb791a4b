"""Of the matches that are close in time, the highest is the detection."""

import numpy as np

from detector.arrays import F64, I64, Bool
from detector.detection import Detection
from detector.jit import kernel
from detector.stream.ring import NEVER


class Declusterer:
    """A match is a detection if no other within `separation_ns` is higher, whether or not that one is a detection.

    Of equal matches the earliest wins, then the one whose template comes first. Its fields are replaced and
    never changed in place, so a shallow copy is independent.
    """

    def __init__(self, separation_ns: int) -> None:
        self._separation_ns = separation_ns
        self._matches: tuple[I64, F64, I64] = (np.empty(0, np.int64), np.empty(0), np.empty(0, np.int64))
        self._candidates: dict[tuple[int, int], Detection] = {}
        self.released_ns = NEVER

    def add(self, time_ns: I64, merit: F64, template: I64) -> I64:
        """Take in matches. Returns the places of those that are unbeaten so far, which the caller must `propose`."""
        held = len(self._matches[0])
        time_ns, merit, template = (
            np.concatenate(both) for both in zip(self._matches, (time_ns, merit, template), strict=True)
        )
        order = np.lexsort((template, time_ns))
        self._matches = time_ns[order], merit[order], template[order]
        winners = order[_unbeaten(time_ns[order], merit[order], self._separation_ns)]
        keys = set(zip(time_ns[winners].tolist(), template[winners].tolist(), strict=True))
        self._candidates = {key: candidate for key, candidate in self._candidates.items() if key in keys}
        return winners[winners >= held] - held

    def propose(self, detection: Detection, template: int) -> None:
        self._candidates = {**self._candidates, (detection.time_ns, template): detection}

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
        fresh = [detection for detection in certain if detection.time_ns > self.released_ns + self._separation_ns]
        self.released_ns = fresh[-1].time_ns if fresh else self.released_ns
        return fresh


@kernel("b1[::1](i8[::1], f8[::1], i8)")
def _unbeaten(time_ns: I64, merit: F64, separation_ns: int) -> Bool:
    """In linear time: a stack holds the matches that have not yet met a higher one after them."""
    unbeaten = np.ones(len(merit), np.bool_)
    stack, depth = np.empty(len(merit), np.int64), 0
    for n in range(len(merit)):
        while depth and merit[stack[depth - 1]] < merit[n]:
            depth -= 1
            if time_ns[n] - time_ns[stack[depth]] <= separation_ns:
                unbeaten[stack[depth]] = False
        if depth and time_ns[n] - time_ns[stack[depth - 1]] <= separation_ns:
            unbeaten[n] = False
        stack[depth] = n
        depth += 1
    return unbeaten
