"""This module holds the default search, which narrows the candidates down in three steps.

The hash rules out pairs of template and hop for the templates where that is safe. The coherent pass estimates the
correlation of the remaining pairs, and the exact correlation is computed around the peaks of that estimate.
"""

import numpy as np

from detector.core.compute.workers import Workers
from detector.core.config.schema import Config
from detector.core.datatypes.arrays import I64, U64
from detector.hashing.encoder import Encoder
from detector.search.block import Block
from detector.search.coherent import CoherentPass
from detector.search.exact import ExactStage, Matches
from detector.search.geometry import Geometry
from detector.search.kernels.pairs import hop_bits, templates_by_hop
from detector.search.kernels.spectra import DataSpectra
from detector.search.plan import HashPlan, plan_of
from detector.search.stage import MatchStage, StreamCodes
from detector.templates.library import Library


class Cascade(MatchStage):
    """The cascade finds matches by the hash, the coherent pass and the exact correlation, each on fewer candidates."""

    def __init__(
        self,
        config: Config,
        library: Library,
        geometry: Geometry,
        workers: Workers,
        encoder: Encoder,
        plan: HashPlan | None = None,
    ) -> None:
        """Prepare the library for the search.

        `plan` says for which templates the hash is used. By default they are those for which it is safe and saves time.
        """
        self._geometry, self._templates = geometry, len(library.ids)
        self._coherent = CoherentPass(config, library, geometry, workers)
        self._exact = ExactStage(config, library, workers)
        self.plan = plan or plan_of(config, library, geometry, self._coherent, encoder, workers)

    def __call__(self, block: Block, codes: StreamCodes) -> tuple[Matches | None, I64]:
        pairs = self._chosen(block, codes) & hop_bits(block.active[:, None].copy())
        with block.timing("normalise"):
            data = self._coherent.spectra_of(block)
        with block.timing("coarse"):
            peaks, pairs = self._peaks(data, pairs)
        correlated = templates_by_hop(pairs, block.hops)
        with block.timing("exact"):
            return self._exact.around(block, peaks) if len(peaks) else None, correlated

    def _chosen(self, block: Block, codes: StreamCodes) -> U64:
        """Return the pairs that the hash passes: one integer for each template, whose bit `h` stands for hop `h`."""
        pairs = np.full(self._templates, ~np.uint64(0))
        if pruning := self.plan.pruning:
            encoded = codes.of(block, pruning.lag, channels=pruning.channels, whole=True)
            with block.timing("hamming"):
                pairs[pruning.templates] = pruning.passed(*encoded)
        return pairs

    def _peaks(self, data: DataSpectra, pairs: U64) -> tuple[I64, U64]:
        """Run the coherent pass, and return its peaks as rows of (template, position), and the pairs searched."""
        return self._coherent.peaks(data, pairs), pairs
