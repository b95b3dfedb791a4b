"""This module prepares a library for the search, chooses the stage that finds matches, and searches one block."""

from typing import NamedTuple

import numpy as np

from detector.core.compute.workers import Workers
from detector.core.config.schema import Config
from detector.core.datatypes.arrays import F32, I64
from detector.hashing.encoder import Encoder
from detector.search.block import Block
from detector.search.candidates import Candidates, CandidateStage
from detector.search.cascade import Cascade
from detector.search.geometry import Geometry
from detector.search.hash_only.extent import searched_whole
from detector.search.plan import without_hash
from detector.search.stage import MatchStage, StreamCodes
from detector.templates.edit import fitted
from detector.templates.library import Library


class Findings(NamedTuple):
    """This tuple holds the result of searching one block of data: the block, its candidates, and the work done."""

    block: Block
    candidates: Candidates | None  # This is None if the block has no match.
    correlated: I64  # This many templates were correlated in each hop, approximately or exactly.


class Search:
    """A search is a library that has been prepared for one configuration, and finds the matches in blocks of data.

    It keeps no state of a stream, so any number of threads and detectors can share one search.
    """

    def __init__(self, config: Config, library: Library) -> None:
        library = fitted(library, config)
        self.config, self.library, self.geometry = config, library, Geometry.of(config, library)
        self.workers = Workers(config.threads)
        self.encoder = Encoder(library.encoder, f"{library.name}: its encoder", config.device)
        parts = config, library, self.geometry, self.workers, self.encoder
        self._candidates, self.stage = CandidateStage(*parts), _stage_for(*parts)
        self.decluster_rule, self.plan = self._candidates.decluster_rule, self.stage.plan.summary(len(library.ids))

    def __call__(self, first_hop: int, hops: int, buffers: F32, stage: MatchStage, codes: StreamCodes) -> Findings:
        """Search one block of `hops` hops, and return the matches and the measured detections.

        `buffers` holds the samples, as `Block` takes them. `stage` and `codes` belong to the block's stream, and
        `stage` comes from `self.stage.for_stream()`.
        """
        block = Block(first_hop, hops, buffers, self.geometry)
        matches, correlated = stage(block, codes) if block.active.any() else (None, np.zeros(hops, np.int64))
        with block.timing("decluster"):
            candidates = self._candidates(block, matches) if matches and len(matches.ncc) else None
        return Findings(block, candidates, correlated)


def _stage_for(config: Config, library: Library, geometry: Geometry, workers: Workers, encoder: Encoder) -> MatchStage:
    """Return the stage that finds matches in the way that `config.search` asks for. The default is the `Cascade`.

    Each other stage is imported only when it is chosen, because its kernels and libraries take time to load.
    """
    search, parts = config.search, (config, library, geometry, workers)
    if search.mode == "exhaustive":
        from detector.search.exhaustive import ExhaustiveSearch

        return ExhaustiveSearch(*parts)
    if search.mode == "paper":
        from detector.search.hash_only.paper import PaperSearch

        return PaperSearch(*parts)
    if search.keep:
        from detector.search.hash_only.quota import QuotaSearch

        return QuotaSearch(*parts, encoder)
    if search.shortlist:
        if searched_whole(len(library.ids), search.shortlist):
            return Cascade(*parts, encoder, without_hash("search.shortlist holds at least half of the templates"))
        from detector.search.hash_only.shortlist import ShortlistSearch

        return ShortlistSearch(*parts, encoder)
    return Cascade(*parts, encoder)
