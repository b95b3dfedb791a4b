"""`search.shortlist` and `search.keep`: the hash passes the nearest pairs, whatever that loses."""

import numpy as np

from detector.core.compute.workers import Workers
from detector.core.datatypes.arrays import F64, U64, Bool
from detector.search.block import Block
from detector.search.geometry import HISTORY_SAMPLES, Geometry
from detector.search.hash_only.energy import FRAME_SAMPLES, log_energies, surges
from detector.search.hash_only.quota import Quota
from detector.search.hash_only.screen import Screen
from detector.search.hash_only.shortlist import shortlisted
from detector.search.kernels.pairs import hop_bits
from detector.templates.library import Library

_SURGE_DEVIATIONS = 5.0
_SURGE_SHARE, _SURGE_LEAST_TEMPLATES = 0.25, 1024


class Ranking:
    def __init__(self, library: Library, geometry: Geometry, workers: Workers) -> None:
        self._geometry, self._screen = geometry, Screen(library, geometry.code_kinds, workers)
        self._longlist = max(int(_SURGE_SHARE * len(library.ids)), _SURGE_LEAST_TEMPLATES)

    def nearest(self, block: Block, codes: U64, live: Bool, shortlist: int) -> U64:
        """[template] the bits of the hops in which it is among the nearest. A surge of energy lengthens the list."""
        with block.timing("energy"):
            sizes = np.where(self._surges(block) >= _SURGE_DEVIATIONS, max(self._longlist, 2 * shortlist), shortlist)
        with block.timing("hamming"):
            chosen = self._screen.score(codes, live, lambda first_hop, scores: shortlisted(scores, sizes[first_hop:]))
            return hop_bits(np.concatenate(chosen))

    def within(self, block: Block, codes: U64, live: Bool, quota: Quota) -> U64:
        """The same for the hops in which the quota passes it."""
        with block.timing("hamming"):
            scores = np.concatenate(self._screen.score(codes, live, lambda first_hop, scores: scores))
            chosen = np.zeros(scores.shape, np.bool_)
            for hop in np.flatnonzero(block.active).tolist():
                chosen[hop] = quota.passes(block.first_hop + hop, scores[hop])
            return hop_bits(chosen)

    def _surges(self, block: Block) -> F64:
        """Frames lie on the absolute grid and each hop has its own fixed past, so any block gives the same."""
        geometry = self._geometry
        skipped = (HISTORY_SAMPLES - block.first_hop * geometry.hop) % FRAME_SAMPLES
        starts = HISTORY_SAMPLES - skipped + np.arange(block.hops) * geometry.hop
        stops = starts + geometry.hop + geometry.most_offset + geometry.length - 1
        return surges(log_energies(block.history, skipped), starts // FRAME_SAMPLES, stops // FRAME_SAMPLES)
