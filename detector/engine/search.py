"""A block of samples to its matches. It keeps no state, so any number of threads and streams can share one."""

from typing import NamedTuple

import numpy as np

from detector.arrays import F32, I64
from detector.config import Config
from detector.engine.block import Block
from detector.engine.cascade import Cascade
from detector.engine.energy import HISTORY_SAMPLES
from detector.engine.exact import Matches, correlate
from detector.engine.geometry import Geometry
from detector.engine.measure import Measurer
from detector.engine.quota import Quota
from detector.hashing.encoder import Encoder, unpack
from detector.library.coding import HEAD, code_lags
from detector.library.edit import fitted
from detector.library.library import Library
from detector.workers import Workers


class Findings(NamedTuple):
    block: Block
    matches: Matches | None  # None if no hop is active.
    correlated: I64  # [hop] how many templates got any correlation


class Search:
    def __init__(self, config: Config, library: Library) -> None:
        library = fitted(library, config)
        self.config, self.library, self.geometry = config, library, Geometry.of(config, library)
        self.workers = Workers(config.threads)
        self.encoder = Encoder(library.encoder, f"{library.name}: its encoder", config.device)
        parts = config, library, self.geometry, self.encoder, self.workers
        self._cascade = Cascade(*parts) if config.search.mode == "cascade" else None
        self.measure = Measurer(library)
        self._paper = None
        # The other modes' kernels and libraries are loaded only for them.
        if config.search.mode == "paper":
            from detector.engine.paper import PaperSearch

            self._paper = PaperSearch(*parts)
        elif config.search.mode == "exhaustive":
            from detector.engine.exhaustive import exhaustive_spans

            self._exhaustive_spans = exhaustive_spans

    def __call__(self, first_hop: int, hops: int, history: F32, quota: Quota | None) -> Findings:
        """With a quota, the blocks must come one after another."""
        block = Block.of(first_hop, hops, history, HISTORY_SAMPLES, self.geometry, self.workers)
        if not block.active.any():
            return Findings(block, None, np.zeros(hops, np.int64))
        if self._paper:
            return Findings(block, *self._paper(block))
        library, detection = self.library, self.config.detection
        if self._cascade:
            spans, correlated = self._cascade(block, quota)
        with block.timing("exact"):
            if not self._cascade:
                spans = self._exhaustive_spans(block, library, self.config, self.geometry, self.workers)
                correlated = np.full(hops, len(library.ids))
            matches = correlate(block, spans, library, detection, self.workers)
        return Findings(block, matches, correlated)

    def distances(self, block: Block, hops: I64, templates: I64) -> list[int]:
        """Some pairs' Hamming distances. It encodes for itself, so it also serves a search that uses no hash."""
        library = self.library
        sizes = library.first_trace[templates + 1] - library.first_trace[templates]
        pair = np.repeat(np.arange(len(sizes)), sizes)
        traces = np.arange(len(pair)) + (library.first_trace[templates] - np.cumsum(sizes) + sizes)[pair]
        windows = block.windows(self.geometry, block.hops + self.geometry.code_lag)
        lags = code_lags(library.offset[traces], self.geometry.hop)
        codes, live = self.encoder.encode(windows[library.channel[traces], hops[pair] + lags], self.workers)
        differing = unpack(codes ^ library.code[traces, HEAD]).sum(axis=1) * live
        return [int(total) for total in np.bincount(pair, differing, len(sizes))]
