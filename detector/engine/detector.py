"""Packets in, detections out."""

import copy
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from detector.arrays import F64, I64
from detector.config import Config
from detector.detection import Detection
from detector.engine.block import Block
from detector.engine.cascade import Cascade
from detector.engine.decluster import Declusterer
from detector.engine.energy import HISTORY_SAMPLES
from detector.engine.exact import PADDING_SAMPLES, Matches, correlate
from detector.engine.exhaustive import exhaustive_spans
from detector.engine.geometry import Geometry
from detector.engine.paper import PaperSearch
from detector.engine.quota import MEMORY_HOPS
from detector.engine.screen import Screen
from detector.engine.stats import Stats
from detector.hashing.encoder import Encoder
from detector.library.library import Library
from detector.packet import Packet
from detector.stream.conditioner import warm_up_ns
from detector.stream.network import Network
from detector.stream.ring import NEVER
from detector.timebase import Grid, to_ns
from detector.workers import Workers

_BLOCK_HOPS = 64


class Progress(NamedTuple):
    needs_ns: int  # No earlier sample can be used any more.
    certain_ns: int  # Every earlier detection has been returned.
    newest_ns: int  # The end of the newest packet.


class Sightings(NamedTuple):
    """Matches before declustering."""

    time_ns: I64
    template: I64
    ncc: F64
    hop: I64


def context_ns(config: Config, library: Library) -> int:
    """No sample further than this from a detection's time has a say in it."""
    samples = HISTORY_SAMPLES + Geometry.of(config, library).reach + config.hop_samples
    samples += MEMORY_HOPS * config.hop_samples if config.search.keep else 0
    delay_ns = int(abs(library.delay_ns).max())
    return (
        Grid(config.sampling_rate).time_ns(samples)
        + delay_ns
        + to_ns(config.detection.min_separation)
        + warm_up_ns(config)
    )


class Detector:
    """Finds a library's templates in a stream of packets. It does no I/O, and no clock affects its results.

    How the samples are split into packets, and how the channels' packets are interleaved, changes nothing, as
    long as no channel falls more than `max_latency` behind. Use it from one thread at a time.
    """

    def __init__(self, config: Config, library: Library) -> None:
        """Raises InputError if the library does not fit the configuration."""
        library.check_fits(config)
        self._config, self._library = config, library
        self._grid, self._geometry = Grid(config.sampling_rate), Geometry.of(config, library)
        self._workers = Workers(config.threads)
        context_samples = HISTORY_SAMPLES + _BLOCK_HOPS * self._geometry.hop + self._geometry.reach
        self._network = Network(config, library.channels, context_samples)
        self._stats = Stats(stream=self._network.counts)
        self._encoder = Encoder(library.encoder, f"{library.name}: its encoder", config.device)
        self._screen = Screen(library, self._encoder, self._geometry, self._workers, self._stats)
        self._cascade = self._paper = None
        if config.search.mode == "paper":
            self._paper = PaperSearch(config, library, self._geometry, self._encoder, self._workers, self._stats)
        if config.search.mode == "cascade":
            self._cascade = Cascade(config, library, self._geometry, self._screen, self._workers, self._stats)
        self._declusterer = Declusterer(to_ns(config.detection.min_separation))
        self._delay_ns = library.delay_ns
        self._most_delay_ns = int(self._delay_ns.max())
        self._next_hop = self._counted_hop = NEVER
        self.on_matches: Callable[[Sightings], object] = lambda sightings: None

    def push(self, *packets: Packet) -> list[Detection]:
        """Take in packets, and return the detections that they make certain, in time order.

        Many packets in one call give the same detections as one at a time, and cost less.
        """
        found = []
        start, accounted = time.perf_counter(), sum(self._stats.seconds.values())
        for packet in packets:
            for _ in self._network.take(packet):
                found += self._catch_up(_BLOCK_HOPS)
        found += self._catch_up(1)
        searching = sum(self._stats.seconds.values()) - accounted
        self._stats.seconds["condition"] += time.perf_counter() - start - searching
        self._stats.detections += len(found)
        return found

    def flush(self) -> list[Detection]:
        """Search all that has arrived as if the stream ended here, and return the remaining detections.

        The stream may still go on. The hops that were incomplete are then searched again, and nothing is
        returned within `min_separation` of a detection that the flush returned.
        """
        self._network.give_up_gaps()
        if self._network.head == NEVER:
            return []
        next_hop, settled = self._next_hop, self._declusterer
        self._declusterer = copy.copy(settled)
        self._search(self._network.head // self._geometry.hop + 1)
        found = self._declusterer.release(2**63 - 1)
        settled.released_ns = self._declusterer.released_ns
        self._next_hop, self._declusterer = next_hop, settled
        self._stats.detections += len(found)
        return found

    def summary(self) -> dict[str, Any]:
        """Counts of the work so far, and the seconds spent in each stage."""
        return self._stats.to_dict()

    @property
    def provider(self) -> str:
        """The ONNX Runtime execution provider that the encoder really runs on."""
        return self._encoder.provider

    @property
    def progress(self) -> Progress | None:
        """None until there is data."""
        if self._network.head == NEVER:
            return None
        certain_ns = self._complete_ns - to_ns(self._config.detection.min_separation)
        return Progress(self._grid.time_ns(self._network.frontier), certain_ns, self._grid.time_ns(self._network.head))

    @property
    def _complete_ns(self) -> int:
        """No match before this time is still to come."""
        return self._grid.time_ns(self._next_hop * self._geometry.hop) - self._most_delay_ns

    def _catch_up(self, least_hops: int) -> list[Detection]:
        """Search the settled hops, if there are that many."""
        stop = (self._network.frontier - self._geometry.reach) // self._geometry.hop + 1
        if self._network.frontier == NEVER or stop - self._next_hop < least_hops:
            return []
        self._search(stop)
        return self._declusterer.release(self._complete_ns)

    def _search(self, stop: int) -> None:
        """Search the hops up to `stop`, passing over those before the first sample and after the last."""
        hop = self._geometry.hop
        first = max(self._next_hop, (self._network.first - self._geometry.most_offset) // hop)
        last = min(stop, self._network.head // hop + 1)
        for start in range(first, last, _BLOCK_HOPS):
            self._search_block(start, min(_BLOCK_HOPS, last - start))
        self._next_hop = stop

    def _search_block(self, first_hop: int, hops: int) -> None:
        geometry, stats = self._geometry, self._stats
        with stats.timing("normalise"):
            length = HISTORY_SAMPLES + (hops - 1) * geometry.hop + geometry.reach + PADDING_SAMPLES
            history = self._network.read(first_hop * geometry.hop - HISTORY_SAMPLES, length)
            block = Block.of(first_hop, hops, history, HISTORY_SAMPLES, geometry, self._workers)
        if not block.active.any():
            return
        matches, correlated = self._paper(block) if self._paper else self._correlate(block)
        if len(matches.ncc):
            with stats.timing("decluster"):
                self._decluster(block, matches)
        counted = block.active & (first_hop + np.arange(hops) > self._counted_hop)  # A flush's hops come twice.
        self._counted_hop = max(self._counted_hop, first_hop + int(np.flatnonzero(block.active)[-1]))
        stats.windows += int(counted.sum())
        stats.pairs = stats.windows * len(self._library.ids)
        stats.pairs_correlated += int(correlated[counted].sum())

    def _correlate(self, block: Block) -> tuple[Matches, I64]:
        """The matches, and how many templates got any correlation in each hop."""
        library, detection = self._library, self._config.detection
        if self._cascade:
            spans, correlated = self._cascade(block)
        with self._stats.timing("exact"):
            if not self._cascade:
                spans = exhaustive_spans(block, library, self._config, self._geometry, self._workers)
                correlated = np.full(block.hops, len(library.ids))
            matches = correlate(block, spans, library, detection.threshold, detection.min_channels, self._workers)
        return matches, correlated

    def _decluster(self, block: Block, matches: Matches) -> None:
        origin = block.first_hop * self._geometry.hop
        positions, places = np.unique(matches.position, return_inverse=True)
        start_ns = np.array([self._grid.time_ns(origin + position) for position in positions.tolist()])[places]
        time_ns = start_ns - self._delay_ns[matches.template]
        hops = matches.position // self._geometry.hop
        self.on_matches(Sightings(time_ns, matches.template, matches.ncc, block.first_hop + hops))
        winners = self._declusterer.add(time_ns, matches.merit, matches.template)
        if matches.hamming is None:
            distances = self._screen.distances(block, hops[winners], matches.template[winners])
        else:
            distances = matches.hamming[winners].tolist()
        for match, distance in zip(winners, distances, strict=True):
            template = int(matches.template[match])
            detection = Detection(
                time_ns=int(time_ns[match]),
                template=self._library.ids[template],
                ncc=round(float(matches.ncc[match]), 6),
                hamming=distance,
                channels=int(matches.channels[match]),
            )
            self._declusterer.propose(detection, template)
