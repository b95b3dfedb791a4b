"""This module orders, conditions and buffers the packets of all channels, and tells how far the search may go."""

import heapq
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from detector.core.compute.workers import Workers
from detector.core.config.schema import Config
from detector.core.datatypes.arrays import F32
from detector.core.datatypes.packet import Packet
from detector.core.datatypes.timebase import Grid
from detector.waveforms.conditioning.conditioner import Conditioner, StreamCounts, Stretch, fault_of
from detector.waveforms.conditioning.ring import NEVER, Ring

_PART_SAMPLES = 2**17
_BATCH_SAMPLES, _THREAD_SAMPLES = 2**21, 2**16
_HELD_SAMPLES = 2**12  # Conditioning never writes this many samples before a packet's start.
# Writing this to a ring buffer says that the channel has no data up to that index.
_MISSING = np.full(1, np.nan, np.float32)
# Interpolating over a gap, together with the resampler's delay, writes up to this many samples before a packet's start.
# The unit is the packet's sampling interval.
_BRIDGE_SAMPLES = 32


def in_parts(packet: Packet, sampling_rate: float) -> list[Packet]:
    """Split a packet into parts that are short enough for the ring buffers, which run at `sampling_rate`."""
    size = int(_PART_SAMPLES * packet.rate / sampling_rate)
    if 0 < len(packet.samples) <= size and type(packet.start_ns) is int:
        return [packet]
    return [packet.part(at, at + size) for at in range(0, len(packet.samples), size)]


class Reorderer:
    """A reorderer puts one channel's packets back into time order.

    A packet that would leave a gap is held back, in case the missing packet is still to come.
    """

    def __init__(self, most_held_ns: int) -> None:
        self._most_held_ns = most_held_ns  # Only a flood of duplicates reaches this limit.
        self._held: list[tuple[int, int, Packet]] = []
        self._held_ns = 0
        self._arrivals = itertools.count()
        self._due_ns: int | None = None
        self.period_ns = 0.0  # This is the sampling interval of the latest packet.

    @property
    def holding(self) -> bool:
        return bool(self._held)

    def is_broken_off(self, time_ns: int) -> bool:
        """Tell whether a packet that starts at this time or later would leave a gap too long to interpolate over."""
        return self._due_ns is None or time_ns - self._due_ns > _BRIDGE_SAMPLES * self.period_ns

    def add(self, packet: Packet) -> None:
        heapq.heappush(self._held, (packet.start_ns, next(self._arrivals), packet))
        self._held_ns += packet.end_ns - packet.start_ns

    def release(self, deadline_ns: float) -> Iterator[Packet]:
        """Yield the held packets that can go on, in time order. Samples before `deadline_ns` are not waited for."""
        while self._held:
            packet = self._held[0][2]
            period_ns = self.period_ns = 1e9 / packet.rate
            leaves_gap = self._due_ns is not None and packet.start_ns - self._due_ns >= period_ns / 2
            worth_waiting = packet.start_ns - round(_BRIDGE_SAMPLES * period_ns) > deadline_ns
            if leaves_gap and worth_waiting and self._held_ns <= self._most_held_ns:
                return
            heapq.heappop(self._held)
            self._held_ns -= packet.end_ns - packet.start_ns
            self._due_ns = packet.end_ns if self._due_ns is None else max(self._due_ns, packet.end_ns)
            yield packet


class _ChannelBuffer(NamedTuple):
    reorderer: Reorderer
    condition: Conditioner
    ring: Ring
    counts: StreamCounts


class NetworkBuffer:
    """A network buffer conditions the packets of all channels, and keeps the latest samples for the search to read.

    Samples before the grid index `frontier` are final: every channel has delivered them, or is no longer waited for.
    Missing samples are waited for until some channel delivers a packet that starts `max_latency` after them. The wait
    is measured in the data's time, so a replay decides as the daemon does.
    """

    def __init__(
        self, config: Config, channels: Sequence[str], context_samples: int, workers: Workers, *, ordered: bool = False
    ) -> None:
        """Allocate a ring buffer for each channel, which also keeps `context_samples` before the newest final sample.

        A stream that is `ordered` by the packets' starts has nothing late, so `max_latency` does not apply to it.
        """
        self.counts = StreamCounts()
        self.frontier = NEVER
        self.head = NEVER  # This is the index after the newest sample of any channel.
        self.first = NEVER  # No sample lies before this index.
        self._config, self._workers, self._grid = config, workers, Grid(config.sampling_rate)
        self._wait_samples = 4 * _HELD_SAMPLES if ordered else math.ceil(config.latency_seconds * config.sampling_rate)
        self._deadline = NEVER  # Samples before this index are not waited for.
        capacity = context_samples + self._wait_samples + _PART_SAMPLES + 2  # A part's ends are rounded to the grid.
        self._buffers = {
            name: _ChannelBuffer(
                Reorderer(2 * self._grid.time_ns(capacity)), Conditioner(config, counts), Ring(capacity), counts
            )
            for name, counts in ((name, StreamCounts()) for name in channels)
        }
        self._holding: set[str] = set()

    def batches(self, packets: Iterable[Packet]) -> Iterator[list[Packet]]:
        """Drop the unusable packets, and yield the others in batches for `take`.

        The packets of a batch start so close together that no packet can end the wait for another. The channels of a
        batch can therefore be conditioned independently.
        """
        spread_ns = self._grid.time_ns(max(0, self._wait_samples // 2 - _HELD_SAMPLES))
        batch, size, first_ns, last_ns = list[Packet](), 0, 0, 0
        for packet in (packet for packet in packets if len(packet.samples)):
            self.counts.packets += 1
            if fault := fault_of(packet, self._config, self._buffers):
                self.counts.dropped_packets[fault] += 1
                continue
            for part in in_parts(packet, self._grid.rate):
                first_ns, last_ns = min(first_ns, part.start_ns), max(last_ns, part.start_ns)
                if not batch or last_ns - first_ns > spread_ns or size >= _BATCH_SAMPLES:
                    yield from [batch] if batch else []
                    batch, size, first_ns, last_ns = [], 0, part.start_ns, part.start_ns
                batch.append(part)
                size += len(part.samples)
        yield from [batch] if batch else []

    def take(self, batch: list[Packet]) -> Iterator[None]:
        """Condition and store a batch from `batches`, yielding whenever more samples are final on all channels.

        At each yield the caller must read up to the grid index `frontier`, because older samples may be overwritten
        next.
        """
        starts_ns = [part.start_ns for part in batch]
        deadline = max(self._deadline, self._grid.index(max(starts_ns)) - self._wait_samples)
        first = max(deadline, self._grid.index(min(starts_ns)) - 1)
        self.first = first if self.first == NEVER else min(self.first, first)
        yield from self._pass(deadline)  # The reader must catch up before new samples overwrite old samples.
        parts: dict[str, list[Packet]] = {}
        for part in batch:
            parts.setdefault(part.channel, []).append(part)
        self._feed(parts, self._grid.time_ns(self._deadline))
        yield from self._advance(min(buffer.ring.head for buffer in self._buffers.values()))

    def settle(self, time_ns: int) -> Iterator[None]:
        """Stop waiting for samples that lie more than half a sampling interval before this time.

        The caller promises that all such samples have been delivered. Like `take`, this yields whenever more samples
        are final on all channels.
        """
        index = self._grid.index(time_ns)
        yield from self._pass(index - self._wait_samples)
        for buffer in self._buffers.values():
            stretches = [
                stretch for packet in buffer.reorderer.release(math.inf) for stretch in buffer.condition(packet)
            ]
            if buffer.reorderer.is_broken_off(time_ns):
                stretches += buffer.condition.finish()
                stretches.append((self._grid.index(time_ns - round(buffer.reorderer.period_ns / 2)) - 1, _MISSING))
            self._write(buffer, stretches)
            self.counts.absorb(buffer.counts)
            self.head = max([self.head, *(at + len(part) for at, part in stretches if part is not _MISSING)])
        yield from self._advance(min(buffer.ring.head for buffer in self._buffers.values()))

    def give_up_gaps(self) -> None:
        """Stop waiting, and condition the packets held behind a gap and the samples held as possible glitches."""
        self._feed(dict.fromkeys(self._holding, ()), math.inf)

    def read(self, index: int, samples: F32) -> None:
        """Fill one row of `samples` for each channel, starting at grid index `index`. NaN marks missing data."""
        buffers, length = list(self._buffers.values()), samples.shape[1]

        def read(some: slice) -> None:
            for buffer, out in zip(buffers[some], samples[some], strict=True):
                buffer.ring.read(index, out)

        self._workers.map(read, len(buffers), len(buffers), least=8 * _THREAD_SAMPLES // length + 1)

    def _pass(self, deadline: int) -> Iterator[None]:
        if deadline > self._deadline:
            self._deadline = deadline
            self._feed(dict.fromkeys(self._holding, ()), self._grid.time_ns(deadline))
            yield from self._advance(deadline)

    def _feed(self, parts: Mapping[str, Sequence[Packet]], deadline_ns: float) -> None:
        """Condition each channel's new packets, and the packets held from before the deadline, on all threads."""
        names, samples = (
            list(parts),
            sum(len(part.samples) for group in parts.values() for part in group),
        )

        def feed(some: slice) -> None:
            for name in names[some]:
                buffer = self._buffers[name]
                for part in parts[name]:
                    # A packet this old counts as late, and not as a duplicate.
                    if self._grid.index(part.end_ns) < min(self._deadline, buffer.ring.head):
                        buffer.counts.dropped_samples["late"] += len(part.samples)
                    else:
                        buffer.reorderer.add(part)
                        self._release(buffer, deadline_ns)
                if not parts[name]:
                    self._release(buffer, deadline_ns)

        self._workers.map(feed, len(names), 1, least=_THREAD_SAMPLES * len(names) // max(samples, 1) + 1)
        for name in names:
            reorderer, condition, ring, counts = self._buffers[name]
            self.counts.absorb(counts)
            self.head = max(self.head, ring.head)
            holding = reorderer.holding or condition.held_ns is not None
            (self._holding.add if holding else self._holding.discard)(name)

    def _release(self, buffer: _ChannelBuffer, deadline_ns: float) -> None:
        reorderer, condition = buffer.reorderer, buffer.condition
        stretches = [stretch for packet in reorderer.release(deadline_ns) for stretch in condition(packet)]
        if (held_ns := condition.held_ns) is not None and held_ns - self._grid.time_ns(1) <= deadline_ns:
            stretches += condition.finish()
        self._write(buffer, stretches)

    def _write(self, buffer: _ChannelBuffer, stretches: list[Stretch]) -> None:
        for index, samples in stretches:
            # A gap that the search has passed stays a gap, so that later hops see the same data as earlier hops.
            late = min(len(samples), max(0, self.frontier - index))
            buffer.counts.dropped_samples["late"] += late * (samples is not _MISSING)
            buffer.ring.write(index + late, samples[late:])

    def _advance(self, frontier: int) -> Iterator[None]:
        if frontier > self.frontier:
            self.frontier = frontier
            yield
