"""A block of samples to its matches. It keeps no state, so any number of threads and streams can share one."""

from typing import NamedTuple

import numpy as np

from detector.core.compute.workers import Workers
from detector.core.config.schema import Config
from detector.core.datatypes.arrays import F32, I64
from detector.hashing.encoder import Encoder
from detector.search.block import Block
from detector.search.candidates import Candidates, CandidateStage
from detector.search.cascade import Cascade
from detector.search.codes import StreamCodes
from detector.search.exact import ExactStage, Matches
from detector.search.geometry import Geometry
from detector.search.hash_only.quota import Quota
from detector.search.plan import HashPlan
from detector.templates.edit import fitted
from detector.templates.library import Library


class Findings(NamedTuple):
    block: Block
    candidates: Candidates | None  # None without any match.
    correlated: I64  # [hop] how many templates got any correlation


class Search:
    def __init__(self, config: Config, library: Library) -> None:
        library = fitted(library, config)
        self.config, self.library, self.geometry = config, library, Geometry.of(config, library)
        self.workers = Workers(config.threads)
        self.encoder = Encoder(library.encoder, f"{library.name}: its encoder", config.device)
        parts = config, library, self.geometry, self.workers
        self._exact, self._candidates = ExactStage(config, library, self.workers), CandidateStage(*parts, self.encoder)
        self.rivalry = self._candidates.rivalry
        self._cascade = Cascade(*parts, self.encoder) if config.search.mode == "cascade" else None
        plan = (
            self._cascade.plan
            if self._cascade
            else HashPlan(f"mode {config.search.mode}", ranked=config.search.mode == "paper")
        )
        self.plan = plan.summary(len(library.ids))
        self._paper = self._exhaustive = None
        # The other modes' kernels and libraries are loaded only for them.
        if config.search.mode == "paper":
            from detector.search.hash_only.paper import PaperSearch

            self._paper = PaperSearch(*parts, self._exact)
        elif config.search.mode == "exhaustive":
            from detector.search.exhaustive import ExhaustivePass

            self._exhaustive = ExhaustivePass(*parts)

    def __call__(self, first_hop: int, hops: int, room: F32, codes: StreamCodes, quota: Quota | None) -> Findings:
        """`room` is the `Block`'s. `codes` and `quota` are the stream's; with a quota, blocks must come in turn."""
        block = Block(first_hop, hops, room, self.geometry)
        matches, correlated = self._matches(block, codes, quota)
        with block.timing("decluster"):
            return Findings(
                block, self._candidates(block, matches) if matches and len(matches.ncc) else None, correlated
            )

    def _matches(self, block: Block, codes: StreamCodes, quota: Quota | None) -> tuple[Matches | None, I64]:
        if not block.active.any():
            return None, np.zeros(block.hops, np.int64)
        if self._paper:
            return self._paper(block, codes)
        if self._cascade:
            peaks, correlated = self._cascade(block, codes, quota)
            with block.timing("exact"):
                return self._exact.around(block, peaks) if len(peaks) else None, correlated
        assert self._exhaustive
        with block.timing("exact"):
            matches = self._exact.passing(block, self._exact.within(block, self._exhaustive(block)))
        return matches, np.full(block.hops, len(self.library.ids))
