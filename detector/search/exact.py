"""This module computes the exact correlation, and applies the rules that make a correlation a match.

Every search mode reports these values of the correlation, and no others.
"""

from typing import NamedTuple

import numpy as np

from detector.core.compute.workers import Workers
from detector.core.config.schema import Config
from detector.core.datatypes.arrays import F64, I64, Bool
from detector.search.block import Block
from detector.search.kernels.exact import climb, correlate_spans, live_stations
from detector.search.kernels.templates import Templates, Thresholds
from detector.templates.library import Library

_CALL_PEAKS, _THREAD_PEAKS = 2048, 64


class Matches(NamedTuple):
    """This tuple lists the places in a block at which templates match, with one element in each array for each match.

    A position counts samples from the start of the block's first hop.
    """

    template: I64
    position: I64
    ncc: F64
    channels: I64  # This is the number of live traces.
    merit: F64  # Of matches that are close in time, the match of the highest merit is the detection.
    hamming: I64 | None = None  # The Hamming distances are given only if the search has them already.

    def where(self, kept: Bool) -> "Matches":
        """Return the matches for which `kept` is true."""
        return Matches._make(None if column is None else column[kept] for column in self)


class ExactStage:
    """This stage correlates templates with a block in the time domain, and applies the thresholds of a match."""

    def __init__(self, config: Config, library: Library, workers: Workers) -> None:
        self._library, self._rules, self._hop, self._workers = library, config.detection, config.hop_samples, workers
        self._templates, self._thresholds = Templates.of(library), Thresholds.of(library, config.detection)

    def around(self, block: Block, peaks: I64) -> Matches:
        """Correlate exactly around `peaks`, whose rows are (template, position), and return the matches found there.

        The peaks of one template and hop must be adjacent and in order.
        """
        keys = peaks[:, 0] * block.hops + peaks[:, 1] // self._hop
        bounds = np.flatnonzero(np.diff(keys, prepend=-1, append=-1))
        firsts = peaks[bounds[:-1]]
        self._normalise(block, firsts[:, 0], firsts[:, 1] // self._hop * self._hop, self._hop)

        def run(part: slice) -> F64:
            some = peaks[bounds[part.start] : bounds[part.stop]]
            return climb(block.samples, self._templates, self._thresholds, some, self._hop)

        rows = np.concatenate([np.empty((0, 4)), *self._workers.map(run, len(firsts), _CALL_PEAKS, _THREAD_PEAKS)])
        template, position, live = rows[:, [0, 1, 3]].T.astype(np.int64)
        return self.passing(block, Matches(template, position, rows[:, 2], live, rows[:, 2]))

    def within(self, block: Block, spans: I64) -> Matches:
        """Return the exact correlation at every position of `spans`, whose rows are (template, start, stop).

        No threshold is applied. The method `passing` does that.
        """
        block.normalise_all()
        sizes = spans[:, 2] - spans[:, 1]
        places, ncc, live = np.cumsum(sizes) - sizes, np.empty(sizes.sum()), np.empty(sizes.sum(), np.int64)

        def run(part: slice) -> None:
            correlate_spans(block.samples, self._templates, spans[part], places[part], ncc, live)

        self._workers.map(run, len(sizes), 256, least=32)
        positions = np.arange(len(ncc)) + (spans[:, 1] - places).repeat(sizes)
        return Matches(spans[:, 0].repeat(sizes), positions, ncc, live, ncc)

    def passing(self, block: Block, found: Matches) -> Matches:
        """Return the matches that reach the threshold and have enough live windows and stations."""
        first_trace, (fixed, by_noise, _) = self._library.first_trace, self._thresholds
        traces = first_trace[found.template + 1] - first_trace[found.template]
        # The mean of fewer channels is noisier, so a threshold in MADs rises when windows are missing.
        least = np.maximum(fixed, by_noise[found.template] * np.sqrt(traces / found.channels.clip(1)))
        return found.where((found.ncc >= least) & self.has_enough_data(block, found))

    def has_enough_data(self, block: Block, found: Matches) -> Bool:
        """Return for each match whether `min_channels` windows and `min_stations` stations are live."""
        enough, least_stations = found.channels >= self._rules.min_channels, self._rules.min_stations
        if least_stations > 1:
            places, stations = np.ascontiguousarray([found.template, found.position]), self._library.station
            enough &= live_stations(block.inverse_norms, self._templates, stations, *places) >= least_stations
        return enough

    def _normalise(self, block: Block, templates: I64, starts: I64, count: int) -> None:
        pair, traces = self._library.traces_of(templates)
        block.normalise(self._library.channel[traces], starts[pair] + self._library.offset[traces], count)
