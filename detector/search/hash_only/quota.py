"""This module implements `search.keep`: the hash alone passes a fixed share of the pairs of template and hop."""

import copy
from typing import Self

import numpy as np

from detector.core.compute.workers import Workers
from detector.core.config.schema import Config
from detector.core.datatypes.arrays import F32, U64, Bool
from detector.hashing.encoder import Encoder
from detector.search.block import Block
from detector.search.cascade import Cascade
from detector.search.geometry import Geometry
from detector.search.hash_only.extent import MEMORY_HOPS
from detector.search.hash_only.screen import Screen
from detector.search.kernels.pairs import hop_bits
from detector.search.plan import HashPlan
from detector.search.stage import StreamCodes
from detector.templates.library import Library
from detector.waveforms.conditioning.ring import NEVER

_LEVELS = 4096
_LOWEST_SCORE, _HIGHEST_SCORE = -16.0, 16.0
# One template is enough to find an event, so each further template in a hop must be nearer to pass: a template's score
# rises by this much for each factor of e in its rank.
_CROWDING = 0.7


class QuotaSearch(Cascade):
    """This stage is a cascade in which the hash passes the share `search.keep` of the pairs, the nearest ones."""

    sequential = True

    def __init__(
        self, config: Config, library: Library, geometry: Geometry, workers: Workers, encoder: Encoder
    ) -> None:
        self._share = config.search.keep or 0.0
        why = f"search.keep: the hash passes {self._share:g} of the pairs, which can lose events"
        super().__init__(config, library, geometry, workers, encoder, HashPlan(why, prunes_all=True))
        self._screen, self._quota = Screen(library, geometry.code_kinds, workers), Quota(self._share)

    def for_stream(self) -> Self:
        """Return a stage that shares the prepared library with this stage, but remembers no earlier hop's scores."""
        stage = copy.copy(self)
        stage._quota = Quota(self._share)
        return stage

    def _chosen(self, block: Block, codes: StreamCodes) -> U64:
        """Return for each template an integer whose bit `h` is set if hop `h` is among the nearest pairs to keep."""
        encoded = codes.of(block, self._geometry.code_lag)
        with block.timing("hamming"):
            scores = np.concatenate(self._screen.score(*encoded, lambda first_hop, scores: scores))
            chosen = np.zeros(scores.shape, np.bool_)
            for hop in np.flatnonzero(block.active).tolist():
                chosen[hop] = self._quota.passes(block.first_hop + hop, scores[hop])
            return hop_bits(chosen)


class Quota:
    """A quota passes the scores that are among the lowest `share` of all scores in the last `MEMORY_HOPS` hops.

    A score is a standardised Hamming distance. A fixed threshold would miss the share whenever the noise changes, and a
    fixed number for each hop would waste the share on quiet hops. The memory is finite so that a restart soon decides
    as an unbroken run does.
    """

    def __init__(self, share: float) -> None:
        self._share = share
        self._hops = np.full(MEMORY_HOPS, NEVER)
        self._counts = np.zeros((MEMORY_HOPS, _LEVELS), np.int32)
        self._total = np.zeros(_LEVELS, np.int64)

    def passes(self, hop: int, scores: F32) -> Bool:
        """Remember this hop's hash `scores`, and return for each template whether it is to be correlated.

        A lower score means a nearer code. A template passes if its score, with a penalty for its rank within the hop,
        lies in the lowest share `search.keep` of the recent hops' scores.
        """
        scores = scores.copy()
        scores[np.argsort(scores, kind="stable")] += _CROWDING * np.log1p(np.arange(len(scores)))
        places = np.interp(scores, [_LOWEST_SCORE, _HIGHEST_SCORE], [0, _LEVELS - 1]).astype(np.int64)
        for stale in np.flatnonzero((self._hops != NEVER) & ((self._hops <= hop - MEMORY_HOPS) | (self._hops >= hop))):
            self._total -= self._counts[stale]
            self._hops[stale] = NEVER
        slot = hop % MEMORY_HOPS
        self._hops[slot], self._counts[slot] = hop, np.bincount(places, minlength=_LEVELS)
        self._total += self._counts[slot]
        # A bin of the histogram passes if most of the bin lies within the share, which is right on average.
        ranks = np.cumsum(self._total) - self._total / 2
        passed: Bool = ranks[places] <= self._share * self._total.sum()
        return passed
