"""This module gives a block's matches their times, and measures those that no other match in the block beats."""

from typing import NamedTuple

import numpy as np

from detector.core.compute.workers import Workers
from detector.core.config.schema import Config
from detector.core.datatypes.arrays import F64, I64
from detector.core.datatypes.detection import Detection
from detector.core.datatypes.timebase import Grid
from detector.hashing.encoder import Encoder, unpack
from detector.search.block import Block
from detector.search.decluster import DeclusterRule
from detector.search.exact import Matches
from detector.search.geometry import Geometry
from detector.search.measure import Measurer
from detector.templates.coding import HEAD, code_lags
from detector.templates.library import Library


class TimedMatches(NamedTuple):
    """This tuple lists matches before declustering: the time, template, ncc, hop and live windows of each."""

    time_ns: I64
    template: I64
    ncc: F64
    hop: I64
    channels: I64


class Candidates(NamedTuple):
    """This tuple holds a block's matches, and a measured detection for each that no other match in the block beats."""

    matches: TimedMatches
    merit: F64  # Of matches that are close in time, the match of the highest merit is the detection.
    detections: dict[int, Detection]  # The keys are indices into `matches`.


class CandidateStage:
    """This stage turns a block's matches into candidate detections, which a match in another block may still beat."""

    def __init__(
        self, config: Config, library: Library, geometry: Geometry, workers: Workers, encoder: Encoder
    ) -> None:
        self._library, self._geometry, self._workers, self._encoder = library, geometry, workers, encoder
        self._grid, self._measure = Grid(config.sampling_rate), Measurer(library)
        self.decluster_rule = DeclusterRule.of(config.detection, library)

    def __call__(self, block: Block, matches: Matches) -> Candidates:
        """Give all matches their times, and measure picks and a magnitude for those left by declustering the block."""
        library, origin, hops = (
            self._library,
            block.first_hop * self._geometry.hop,
            matches.position // self._geometry.hop,
        )
        positions, places = np.unique(matches.position, return_inverse=True)
        start_ns = np.array([self._grid.time_ns(origin + position) for position in positions.tolist()])[places]
        time_ns = start_ns - library.delay_ns[matches.template]
        winners = self.decluster_rule.winners(time_ns, matches.merit, matches.template)
        known = matches.hamming
        distances = (
            self._distances(block, hops[winners], matches.template[winners]) if known is None else known[winners]
        )
        detections = {}
        for match, distance in zip(winners.tolist(), distances.tolist(), strict=True):
            template = int(matches.template[match])
            found = Detection(
                time_ns=int(time_ns[match]),
                template=library.ids[template],
                ncc=round(float(matches.ncc[match]), 6),
                hamming=int(distance),
                channels=int(matches.channels[match]),
            )
            detections[match] = self._measure(found, block, template, int(matches.position[match]))
        timed = TimedMatches(time_ns, matches.template, matches.ncc, block.first_hop + hops, matches.channels)
        return Candidates(timed, matches.merit, detections)

    def _distances(self, block: Block, hops: I64, templates: I64) -> I64:
        """Return the Hamming distance between each of the `templates` and the data in the corresponding hop of `hops`.

        The data windows are encoded here, so this also serves a search that uses no hash.
        """
        library, (pair, traces) = self._library, self._library.traces_of(templates)
        windows, lags = (
            block.windows(block.hops + self._geometry.code_lag),
            code_lags(library.offset[traces], self._geometry.hop),
        )
        codes, live = self._encoder.encode(windows[library.channel[traces], hops[pair] + lags], self._workers)
        return np.bincount(pair, unpack(codes ^ library.code[traces, HEAD]).sum(axis=1) * live, len(templates))
