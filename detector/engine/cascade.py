"""The cascade: the hash and the hints choose pairs, and the coarse pass finds where in them to correlate."""

import numpy as np

from detector.arrays import I64, Bool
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
_SURGE_SHARE, _SURGE_LEAST_TEMPLATES = 0.25, 1024


def searched_whole(templates: int, shortlist: int) -> bool:
    """With the default shortlist, hashing a window costs about as much as it can spare such a library."""
    return templates <= 2 * shortlist


class Cascade:
    def __init__(
        self, config: Config, library: Library, geometry: Geometry, encoder: Encoder, workers: Workers
    ) -> None:
        self._geometry, self._templates = geometry, len(library.ids)
        self._shortlist = config.search.shortlist
        self._longlist = max(int(_SURGE_SHARE * self._templates), _SURGE_LEAST_TEMPLATES, 2 * self._shortlist)
        self._coarse = CoarsePass(library, config, geometry, workers)
        self._library, self._thresholds, self._workers = library, library.thresholds(config.detection), workers
        self._steps = probe_steps(self._coarse.periods, config)
        whole = searched_whole(self._templates, config.search.shortlist) and not config.search.keep
        self._screen = None if whole else Screen(library, encoder, geometry, workers)

    def __call__(self, block: Block, quota: Quota | None) -> tuple[Spans, I64]:
        """Where to correlate exactly, and how many templates got the coarse pass in each hop."""
        if not self._screen:
            chosen = block.active[:, None].repeat(self._templates, axis=1)
        else:
            chosen = self._by_quota(block, self._screen, quota) if quota else self._nearest(block, self._screen)
        with block.timing("coarse"):
            data = self._coarse.spectra.of(block)
            spans = Spans.of_rows(found := self._coarse.search(data, chosen))
            if self._screen and not quota and len(spans.start):
                # Where one template comes close there is an event, and another may fit it better.
                wide, others = np.unique(spans.start // self._geometry.hop), np.zeros_like(chosen)
                others[wide], chosen[wide] = ~chosen[wide], True
                spans = Spans.of_rows(found + self._coarse.search(data, others))
        with block.timing("exact"):
            spans = Spans._make(column[spans.start < spans.stop] for column in spans)
            spans = narrowed(block, spans, self._library, self._steps, self._thresholds, self._workers)
        return spans, np.array([np.count_nonzero(row) for row in chosen])

    def _nearest(self, block: Block, screen: Screen) -> Bool:
        with block.timing("energy"):
            surging = surges(block, self._geometry) >= _SURGE_DEVIATIONS
        sizes = np.where(surging, self._longlist, self._shortlist)
        chosen = np.concatenate(screen.scan(block, lambda first_hop, scores: shortlisted(scores, sizes[first_hop:])))
        chosen[~block.active] = False
        return chosen

    def _by_quota(self, block: Block, screen: Screen, quota: Quota) -> Bool:
        scores = np.concatenate(screen.scan(block, lambda first_hop, scores: scores))
        chosen = np.zeros(scores.shape, np.bool_)
        with block.timing("hamming"):
            for hop in np.flatnonzero(block.active).tolist():
                chosen[hop] = quota.passes(block.first_hop + hop, scores[hop])
        return chosen
