"""The exact correlation, and the rules that make it a match. Every mode reports its values and no others."""

from typing import NamedTuple

import numpy as np

from detector.core.compute.workers import Workers
from detector.core.config.schema import Config
from detector.core.datatypes.arrays import F64, I64
from detector.search.block import Block
from detector.search.kernels.exact import climb, correlate_spans, live_stations
from detector.search.kernels.templates import Templates, Thresholds
from detector.templates.library import Library

_CALL_PEAKS, _THREAD_PEAKS = 2048, 64


class Matches(NamedTuple):
    """Positions in a block at which a template reaches the threshold."""

    template: I64
    position: I64
    ncc: F64
    channels: I64  # How many traces are live.
    merit: F64  # Of matches that are close in time, that of the highest merit is the detection.
    hamming: I64 | None = None  # If the search knows it already.


class ExactStage:
    def __init__(self, config: Config, library: Library, workers: Workers) -> None:
        self._library, self._rules, self._hop, self._workers = library, config.detection, config.hop_samples, workers
        self._templates, self._thresholds = Templates.of(library), Thresholds.of(library, config.detection)

    def around(self, block: Block, peaks: I64) -> Matches:
        """The matches around rows of (template, position). Those of one template and hop must be together, in order."""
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
        """Every position of the rows of (template, start, stop), whether or not it is `passing`."""
        block.normalise_all()
        sizes = spans[:, 2] - spans[:, 1]
        places, ncc, live = np.cumsum(sizes) - sizes, np.empty(sizes.sum()), np.empty(sizes.sum(), np.int64)

        def run(part: slice) -> None:
            correlate_spans(block.samples, self._templates, spans[part], places[part], ncc, live)

        self._workers.map(run, len(sizes), 256, least=32)
        positions = np.arange(len(ncc)) + (spans[:, 1] - places).repeat(sizes)
        return Matches(spans[:, 0].repeat(sizes), positions, ncc, live, ncc)

    def passing(self, block: Block, found: Matches, *, any_ncc: bool = False) -> Matches:
        """Those with enough live windows and stations, and unless `any_ncc` will do, above the threshold."""
        library, rules, (fixed, by_noise, _) = self._library, self._rules, self._thresholds
        kept = found.channels >= rules.min_channels
        if not any_ncc:  # The mean of fewer channels is noisier.
            traces = library.first_trace[found.template + 1] - library.first_trace[found.template]
            kept &= found.ncc >= np.maximum(fixed, by_noise[found.template] * np.sqrt(traces / found.channels.clip(1)))
        if rules.min_stations > 1:
            places = np.ascontiguousarray([found.template, found.position])
            kept &= live_stations(block.inverse_norms, self._templates, library.station, *places) >= rules.min_stations
        return Matches._make(None if column is None else column[kept] for column in found)

    def _normalise(self, block: Block, templates: I64, starts: I64, count: int) -> None:
        pair, traces = self._library.traces_of(templates)
        block.normalise(self._library.channel[traces], starts[pair] + self._library.offset[traces], count)
