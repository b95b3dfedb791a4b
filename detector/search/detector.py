"""This module holds `Detector`, which takes packets of samples and returns detections."""

import copy
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from functools import partial
from typing import Any

import numpy as np

from detector.core.config.schema import Config
from detector.core.datatypes.arrays import F32
from detector.core.datatypes.detection import Detection
from detector.core.datatypes.packet import Packet
from detector.core.datatypes.timebase import Grid, to_ns
from detector.search.candidates import TimedMatches
from detector.search.decluster import Declusterer
from detector.search.geometry import HISTORY_SAMPLES, Geometry
from detector.search.kernels.pairs import BLOCK_HOPS
from detector.search.search import Findings, Search
from detector.search.stage import StreamCodes
from detector.search.stats import Stats, timing
from detector.templates.library import Library
from detector.waveforms.conditioning.conditioner import warm_up_ns
from detector.waveforms.conditioning.network import NetworkBuffer
from detector.waveforms.conditioning.ring import NEVER
from detector.waveforms.files.archive import interleaved


def context_ns(config: Config, library: Library) -> int:
    """Return how far from a detection's time, in nanoseconds, a sample can lie and still affect the detection."""
    geometry = Geometry.of(config, library)
    samples = HISTORY_SAMPLES + geometry.reach + (1 + geometry.memory_hops) * geometry.hop
    delay_ns = int(abs(library.delay_ns).max())
    return (
        Grid(config.sampling_rate).time_ns(samples)
        + delay_ns
        + to_ns(config.detection.min_separation)
        + warm_up_ns(config)
    )


class Detector:
    """A detector finds a library's templates in a stream of packets. It does no I/O, and no clock affects its results.

    How the samples are split into packets, and how the channels' packets are interleaved, changes nothing, as long as
    no channel falls more than `max_latency` behind. Use a detector from one thread at a time.
    """

    def __init__(self, config: Config, library: Library) -> None:
        """Prepare the library for the search. Raise InputError if the library does not fit the configuration."""
        library = getattr(library, "_templates", library)  # A `wavehash.Library` keeps this package's library there.
        if not isinstance(library, Library):
            raise TypeError(f"library should come from load_library, and not be a {type(library).__name__}")
        self._begin(Search(config, library))

    @classmethod
    def on(cls, search: Search, *, ordered: bool = False) -> "Detector":
        """Return a detector for a new stream that shares `search`, so that the library is not prepared again.

        A stream that is `ordered` by the packets' starts has nothing late, so `max_latency` does not apply to it.
        """
        detector = cls.__new__(cls)
        detector._begin(search, ordered)
        return detector

    def _begin(self, search: Search, ordered: bool = False) -> None:
        config, library = self._config, self._library = search.config, search.library
        self._searcher, self._geometry, self._grid = search, search.geometry, Grid(config.sampling_rate)
        context_samples = HISTORY_SAMPLES + BLOCK_HOPS * self._geometry.hop + self._geometry.reach
        self._network = NetworkBuffer(config, library.channels, context_samples, search.workers, ordered=ordered)
        self._stats = Stats(stream=self._network.counts)
        self._stage = search.stage.for_stream()
        self._codes = StreamCodes(search.encoder, search.workers)
        # These are the blocks that other threads are searching, each with the number of its first hop.
        self._under_way: deque[tuple[int, Future[Findings]]] = deque()
        self._most_under_way = 0
        # The last block's buffers are reused, because those of a large network are costly to get from the system.
        self._spare: list[F32] = []
        self._declusterer = Declusterer(search.decluster_rule)
        self._most_delay_ns = int(library.delay_ns.max())
        self._next_hop = NEVER
        self.counted_hops = range(NEVER, -NEVER - 1)  # The summary counts only these hops.
        self.on_matches: Callable[[TimedMatches], object] = lambda matches: None

    def push(self, *packets: Packet) -> list[Detection]:
        """Take in packets, and return the detections that they make certain, in time order.

        Within a call the channels are interleaved by time, so whole recordings give a replay's detections.
        """
        return [*self._feed(interleaved(packets, self._config)), *self._catch_up(1)]

    def run(self, packets: Iterable[Packet]) -> Iterator[Detection]:
        """Search a whole stream, and yield the detections that `push` and `flush` would give.

        Each thread of the pool searches a different block while the calling thread reads on, which keeps them all busy.
        """
        threads = self._searcher.workers.threads
        self._most_under_way = 0 if threads == 1 or self._stage.sequential else 2 * threads
        try:
            yield from self._feed(packets)
            self._most_under_way = 0
            self._collect()
            yield from self.flush()
        finally:
            for _, future in self._under_way:
                future.cancel()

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
        self._codes = StreamCodes(self._searcher.encoder, self._searcher.workers)  # The last windows were incomplete.
        found = self._declusterer.release(2**63 - 1)
        settled.released = self._declusterer.released
        self._next_hop, self._declusterer = next_hop, settled
        self._stats.detections += len(found)
        return found

    def summary(self) -> dict[str, Any]:
        """Return counts of the work so far, the seconds spent in each stage, and the plan for the use of the hash."""
        return self._stats.to_dict() | {"plan": dict(self._searcher.plan)}

    @property
    def provider(self) -> str:
        """Return the name of the ONNX Runtime execution provider that the encoder really runs on."""
        return self._searcher.encoder.provider

    def settle(self, time_ns: int, packets: Iterable[Packet]) -> list[Detection]:
        """Take in the last packets with samples from before `time_ns`, and return the detections that become certain.

        Unlike `push`, this does not wait for any sample before `time_ns` that is still missing.
        """
        return [*self._feed(packets), *self._take(self._network.settle(time_ns)), *self._catch_up(1)]

    @property
    def certain_ns(self) -> int | None:
        """Return the time before which every detection has been returned, or None before the first search."""
        return None if self._next_hop == NEVER else self._complete_ns - to_ns(self._config.detection.min_separation)

    @property
    def awaited_ns(self) -> int | None:
        """Return the time before which all samples must have come, or been given up, for the next hop to be searched.

        The result is None before the first search.
        """
        index = self._next_hop * self._geometry.hop + self._geometry.reach
        return None if self._next_hop == NEVER else self._grid.time_ns(index - 1)

    @property
    def _complete_ns(self) -> int:
        """Return the time before which no further match can be found."""
        hop = self._under_way[0][0] if self._under_way else self._next_hop
        return self._grid.time_ns(hop * self._geometry.hop) - self._most_delay_ns

    def _feed(self, packets: Iterable[Packet]) -> Iterator[Detection]:
        for batch in self._network.batches(packets):
            yield from self._take(self._network.take(batch))

    def _take(self, moves: Iterator[None]) -> list[Detection]:
        """Run the iterator `moves`, search whole blocks as they become complete, and return the certain detections.

        `moves` puts packets into the channels' buffers, and yields whenever more of the data is complete.
        """
        found, start = [], time.perf_counter()
        for _ in moves:
            paused = time.perf_counter()
            found += self._catch_up(BLOCK_HOPS)
            start += time.perf_counter() - paused
        self._stats.seconds["condition"] += time.perf_counter() - start
        return found

    def _catch_up(self, least_hops: int) -> list[Detection]:
        """Search the hops whose data is complete, in multiples of `least_hops`, and return the certain detections."""
        stop = (self._network.frontier - self._geometry.reach) // self._geometry.hop + 1
        if self._network.frontier == NEVER or stop - self._next_hop < least_hops:
            return []
        self._search(stop - (stop - self._next_hop) % least_hops)
        found = self._declusterer.release(self._complete_ns)
        self._stats.detections += len(found)
        return found

    def _search(self, stop: int) -> None:
        """Search the hops up to `stop`, passing over those before the first sample and after the last."""
        hop, ahead = self._geometry.hop, self._geometry.most_offset + self._geometry.span - 1
        first = max(self._next_hop, (self._network.first - ahead) // hop)
        last = min(stop, self._network.head // hop + 1)
        for start in range(first, last, BLOCK_HOPS):
            self._search_block(start, min(BLOCK_HOPS, last - start))
        self._next_hop = stop

    def _search_block(self, first_hop: int, hops: int) -> None:
        with timing(self._stats.seconds, "normalise"):
            index, length = self._geometry.stretch(first_hop, hops)
            shape = 2, len(self._library.channels), length
            reusable = self._spare and self._spare[-1].shape == shape
            buffers = self._spare.pop() if reusable else np.empty(shape, np.float32)
            self._network.read(index, buffers[0])
        search = partial(self._searcher, first_hop, hops, buffers, self._stage, self._codes)
        if self._most_under_way:
            self._under_way.append((first_hop, self._searcher.workers.submit(search)))
            self._collect()
        else:
            self._record(search())

    def _collect(self) -> None:
        while len(self._under_way) > self._most_under_way:
            self._record(self._under_way.popleft()[1].result())

    def _record(self, findings: Findings) -> None:
        (block, candidates, correlated), stats = findings, self._stats
        if candidates:
            with block.timing("decluster"):
                self.on_matches(matches := candidates.matches)
                self._declusterer.add(matches.time_ns, candidates.merit, matches.template, candidates.detections)
        self._spare = [block.buffers]
        for stage, seconds in block.seconds.items():
            stats.seconds[stage] += seconds
        hops, wanted = block.first_hop + np.arange(block.hops), self.counted_hops
        if (counted := block.active & (hops >= wanted.start) & (hops < wanted.stop)).any():
            # The hops of a flush are searched twice, but must be counted once.
            self.counted_hops = range(int(hops[counted][-1]) + 1, wanted.stop)
            stats.windows += int(counted.sum())
            stats.pairs = stats.windows * len(self._library.ids)
            stats.pairs_correlated += int(correlated[counted].sum())
