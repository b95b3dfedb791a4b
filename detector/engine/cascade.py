"""The cascade: the hash and the hints choose pairs, and the coarse pass finds where in them to correlate."""

import numpy as np

from detector.arrays import F32, I64
from detector.config import Config
from detector.engine.block import Block, Spans
from detector.engine.coarse import CoarsePass
from detector.engine.energy import surges
from detector.engine.exact import narrowed, probe_steps
from detector.engine.geometry import Geometry
from detector.engine.quota import Quota
from detector.engine.screen import Screen, shortlisted
from detector.hashing.encoder import Encoder
from detector.library.library import Library
from detector.workers import Workers

_SURGE_DEVIATIONS = 5.0


def searched_whole(templates: int, shortlist: int) -> bool:
    """With the default shortlist, hashing a window costs about as much as it can spare such a library."""
    return templates <= 2 * shortlist


class Cascade:
    def __init__(
        self, config: Config, library: Library, geometry: Geometry, encoder: Encoder, workers: Workers
    ) -> None:
        self._geometry, self._templates = geometry, len(library.ids)
        self._shortlist = config.search.shortlist
        self._coarse = CoarsePass(library, config, geometry, workers)
        self._library, self._thresholds, self._workers = library, library.thresholds(config.detection), workers
        self._steps = probe_steps(self._coarse.periods, config)
        whole = searched_whole(self._templates, config.search.shortlist) and not config.search.keep
        self._screen = None if whole else Screen(library, encoder, geometry, workers)

    def __call__(self, block: Block, quota: Quota | None) -> tuple[Spans, I64]:
        """Where to correlate exactly, and how many templates got the coarse pass in each hop."""
        hops = templates = np.empty(0, np.int64)
        wide = np.zeros(block.hops, np.bool_)
        if not self._screen:
            wide |= block.active
        elif quota:
            hops, templates = self._by_quota(block, self._screen, quota)
        else:
            with block.timing("energy"):
                wide |= block.active & (surges(block, self._geometry) >= _SURGE_DEVIATIONS)
            if (quiet := block.active & ~wide).any():
                hops, templates = np.concatenate(self._screen.scan(block, self._nearest), axis=1)
                hops, templates = hops[quiet[hops]], templates[quiet[hops]]
        with block.timing("coarse"):
            data = self._coarse.spectra.of(block)
            spans = self._coarse.search_pairs(data, hops, templates)
            if not quota:
                # Where one template comes close there is an event, and another may fit it better.
                wide[spans.start // self._geometry.hop] = True
                spans = self._coarse.search_hops(data, np.flatnonzero(wide))
        with block.timing("exact"):
            spans = narrowed(block, spans, self._library, self._steps, self._thresholds, self._workers)
        return spans, np.where(wide, self._templates, np.bincount(hops, minlength=block.hops))

    def _nearest(self, first_hop: int, scores: F32) -> I64:
        return shortlisted(scores, first_hop, self._shortlist)

    def _by_quota(self, block: Block, screen: Screen, quota: Quota) -> tuple[I64, I64]:
        scores = np.concatenate(screen.scan(block, lambda first_hop, scores: scores))
        chosen = np.zeros(scores.shape, np.bool_)
        with block.timing("hamming"):
            for hop in np.flatnonzero(block.active).tolist():
                chosen[hop] = quota.passes(block.first_hop + hop, scores[hop])
        hops, templates = np.nonzero(chosen)
        return hops, templates
