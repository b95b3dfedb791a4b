"""The cascade: the hash and the hints choose pairs, and the coarse pass finds where in them to correlate."""

import numpy as np

from detector.arrays import F32, I64, Bool
from detector.config import Config
from detector.engine.block import Block, Spans
from detector.engine.coarse import CoarsePass
from detector.engine.energy import surges
from detector.engine.geometry import Geometry
from detector.engine.quota import Quota
from detector.engine.screen import Screen
from detector.engine.stats import Stats
from detector.library.library import Library
from detector.workers import Workers

_SURGE_DEVIATIONS = 5.0
# Hashing a window costs about as much as the coarse pass of a default shortlist, so it pays only for a library
# of more than this many shortlists.
_WHOLE_SHORTLISTS = 2


def searched_whole(templates: int, shortlist: int) -> bool:
    return templates <= _WHOLE_SHORTLISTS * shortlist


class Cascade:
    def __init__(
        self, config: Config, library: Library, geometry: Geometry, screen: Screen, workers: Workers, stats: Stats
    ) -> None:
        self._geometry, self._screen, self._stats = geometry, screen, stats
        self._templates, self._shortlist = len(library.ids), config.search.shortlist
        self._quota = Quota(config.search.keep) if config.search.keep else None
        self._coarse = CoarsePass(library, config, geometry, workers)

    def __call__(self, block: Block) -> tuple[Spans, I64]:
        """Where to correlate exactly, and how many templates got the coarse pass in each hop."""
        if self._quota:
            chosen = self._by_quota(block, self._quota)
        elif searched_whole(self._templates, self._shortlist):
            chosen = np.ones((block.hops, self._templates), np.bool_)
        else:
            chosen = np.concatenate(self._screen.scan(block, self._nearest))
            with self._stats.timing("energy"):
                chosen[surges(block, self._geometry) >= _SURGE_DEVIATIONS] = True
        chosen[~block.active] = False
        with self._stats.timing("coarse"):
            spectra = self._coarse.transform(block)
            spans = self._coarse.search(spectra, chosen)
            if not self._quota:
                # Where one template comes close there is an event, and another may fit it better.
                rest = np.zeros_like(chosen)
                hinted = np.unique(spans.start // self._geometry.hop)
                rest[hinted] = ~chosen[hinted]
                spans = Spans(*map(np.concatenate, zip(spans, self._coarse.search(spectra, rest), strict=True)))
                chosen |= rest
        return spans, np.count_nonzero(chosen, axis=1)

    def _nearest(self, scores: F32) -> Bool:
        """The shortlist, and the templates on which the hash has no opinion."""
        chosen = np.isinf(scores)
        nearest = np.argpartition(scores, self._shortlist - 1, axis=1)[:, : self._shortlist]
        np.put_along_axis(chosen, nearest, True, axis=1)
        return chosen

    def _by_quota(self, block: Block, quota: Quota) -> Bool:
        scores = np.concatenate(self._screen.scan(block, lambda scores: scores))
        chosen = np.zeros(scores.shape, np.bool_)
        with self._stats.timing("hamming"):
            for hop in np.flatnonzero(block.active).tolist():
                chosen[hop] = quota.passes(block.first_hop + hop, scores[hop])
        return chosen
