"""The default mode: the hash prunes where the plan says so, and the coherent pass finds where to correlate exactly."""

import numpy as np

from detector.core.compute.workers import Workers
from detector.core.config.schema import Config
from detector.core.datatypes.arrays import I64, U64
from detector.hashing.encoder import Encoder
from detector.search.block import Block
from detector.search.codes import StreamCodes
from detector.search.coherent import CoherentPass
from detector.search.geometry import Geometry
from detector.search.hash_only.quota import Quota
from detector.search.kernels.pairs import hop_bits, templates_by_hop
from detector.search.plan import plan_of
from detector.templates.library import Library


class Cascade:
    def __init__(
        self, config: Config, library: Library, geometry: Geometry, workers: Workers, encoder: Encoder
    ) -> None:
        self._geometry, self._templates, self._shortlist = geometry, len(library.ids), config.search.shortlist or 0
        self._coherent = CoherentPass(config, library, geometry, workers)
        self.plan, self._ranking = plan_of(config, library, geometry, self._coherent, encoder, workers), None
        if self.plan.ranked:
            from detector.search.hash_only.ranking import Ranking  # Its kernels are loaded only for it.

            self._ranking = Ranking(library, geometry, workers)

    def __call__(self, block: Block, codes: StreamCodes, quota: Quota | None) -> tuple[I64, I64]:
        """Rows of (template, position) to correlate exactly around; and how many templates each hop searched."""
        pairs = self._chosen(block, codes, quota) & hop_bits(block.active[:, None].copy())
        with block.timing("normalise"):
            data = self._coherent.spectra_of(block)
        with block.timing("coarse"):
            peaks = self._coherent.peaks(data, pairs)
            if self._ranking and not quota and len(peaks):
                # Where one template of the shortlist comes close there is an event, and another may fit it better.
                events = np.bitwise_or.reduce(np.uint64(1) << (peaks[:, 1] // self._geometry.hop).astype(np.uint64))
                peaks, pairs = np.concatenate([peaks, self._coherent.peaks(data, events & ~pairs)]), pairs | events
        return peaks, templates_by_hop(pairs, block.hops)

    def _chosen(self, block: Block, codes: StreamCodes, quota: Quota | None) -> U64:
        if self._ranking:
            own = codes.of(block, self._geometry.code_lag)
            return (
                self._ranking.within(block, *own, quota)
                if quota
                else self._ranking.nearest(block, *own, self._shortlist)
            )
        pairs = np.full(self._templates, ~np.uint64(0))
        if pruning := self.plan.pruning:
            own = codes.of(block, pruning.lag, channels=pruning.channels, whole=True)
            with block.timing("hamming"):
                pairs[pruning.templates] = pruning.passed(*own)
        return pairs
