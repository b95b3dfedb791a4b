"""`keep`: the hash alone passes a fixed share of the pairs."""

import numpy as np

from detector.core.datatypes.arrays import F32, Bool
from detector.waveforms.conditioning.ring import NEVER

MEMORY_HOPS = 256
_LEVELS = 4096
_LOWEST_SCORE, _HIGHEST_SCORE = -16.0, 16.0
# One template is enough to find an event, so each further one in a hop must be nearer to pass: the score gets
# this much for each factor of e in its rank.
_CROWDING = 0.7


class Quota:
    """Passes the scores that are among the lowest `share` of the last `MEMORY_HOPS` hops'.

    A fixed threshold would miss the share whenever the noise changes, and a fixed number a hop would waste it on
    the quiet ones. The memory is finite so that a restart soon decides as an unbroken run does.
    """

    def __init__(self, share: float) -> None:
        self._share = share
        self._hops = np.full(MEMORY_HOPS, NEVER)
        self._counts = np.zeros((MEMORY_HOPS, _LEVELS), np.int32)
        self._total = np.zeros(_LEVELS, np.int64)

    def passes(self, hop: int, scores: F32) -> Bool:
        """Which of one hop's templates pass."""
        scores = scores.copy()
        scores[np.argsort(scores, kind="stable")] += _CROWDING * np.log1p(np.arange(len(scores)))
        places = np.interp(scores, [_LOWEST_SCORE, _HIGHEST_SCORE], [0, _LEVELS - 1]).astype(np.int64)
        for stale in np.flatnonzero((self._hops != NEVER) & ((self._hops <= hop - MEMORY_HOPS) | (self._hops >= hop))):
            self._total -= self._counts[stale]
            self._hops[stale] = NEVER
        slot = hop % MEMORY_HOPS
        self._hops[slot], self._counts[slot] = hop, np.bincount(places, minlength=_LEVELS)
        self._total += self._counts[slot]
        # A level passes if most of it lies within the share, which is right on average.
        ranks = np.cumsum(self._total) - self._total / 2
        passed: Bool = ranks[places] <= self._share * self._total.sum()
        return passed
