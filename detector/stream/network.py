"""The rings of all channels, and how far the search may go in them."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from detector.arrays import F32
from detector.config import Config
from detector.packet import Packet
from detector.stream.conditioner import Conditioner, StreamCounts, fault_of
from detector.stream.reorder import Reorderer
from detector.stream.ring import NEVER, Ring
from detector.timebase import Grid

_PART_SAMPLES = 2**17


def in_parts(packet: Packet, sampling_rate: float) -> list[Packet]:
    """A packet in parts for which the rings have room."""
    size = int(_PART_SAMPLES * packet.rate / sampling_rate)
    return [packet.part(at, at + size) for at in range(0, len(packet.samples), size)]


class _Lane(NamedTuple):
    reorderer: Reorderer
    condition: Conditioner
    ring: Ring


class Network:
    """Samples before `frontier` are settled: every channel has delivered them, or is no longer waited for.

    Missing samples are waited for until some channel delivers a packet that starts `max_latency` after them. The
    measure is the data's own time, so a replay decides as the daemon does.
    """

    def __init__(self, config: Config, channels: Sequence[str], context_samples: int) -> None:
        """`context_samples` is how far behind the frontier a reader may look."""
        self.counts = StreamCounts()
        self.frontier = NEVER
        self.head = NEVER  # The index after the newest sample of any channel.
        self.first = NEVER  # No sample lies before this index.
        self._config, self._grid = config, Grid(config.sampling_rate)
        self._patience = math.ceil(config.latency_seconds * config.sampling_rate)
        self._hopeless = NEVER  # Samples before this index are not waited for.
        capacity = context_samples + self._patience + _PART_SAMPLES + 2  # A part's ends are rounded to the grid.
        self._lanes = {
            name: _Lane(Reorderer(2 * self._grid.time_ns(capacity)), Conditioner(config, self.counts), Ring(capacity))
            for name in channels
        }
        self._holding: set[str] = set()

    def take(self, packet: Packet) -> Iterator[None]:
        """Take in a packet. Yields whenever the frontier has moved; the reader must then catch up with it."""
        if not len(packet.samples):
            return
        self.counts.packets += 1
        if fault := fault_of(packet, self._config, self._lanes):
            self.counts.dropped_packets[fault] += 1
            return
        for part in in_parts(packet, self._grid.rate):
            if (hopeless := self._grid.index(part.start_ns) - self._patience) > self._hopeless:
                self.first = hopeless if self.first == NEVER else self.first
                self._hopeless = hopeless
                self._release(list(self._holding), self._grid.time_ns(hopeless))
                yield from self._advance(hopeless)  # Before the part is written over old samples.
            lane = self._lanes[part.channel]
            if self._grid.index(part.end_ns) < min(self._hopeless, lane.ring.head):  # Too old for a mere repeat.
                self.counts.dropped_samples["late"] += len(part.samples)
                continue
            lane.reorderer.add(part)
            self._release([part.channel], self._grid.time_ns(self._hopeless))
            yield from self._advance(min(lane.ring.head for lane in self._lanes.values()))

    def give_up_gaps(self) -> None:
        """Take in the packets that are held behind a gap, and the samples that wait for later ones."""
        self._release(list(self._holding), math.inf)

    def read(self, index: int, length: int) -> F32:
        """Samples [channel, length] from `index` on, NaN where there are none."""
        samples = np.empty((len(self._lanes), length), np.float32)
        for lane, out in zip(self._lanes.values(), samples, strict=True):
            lane.ring.read(index, out)
        return samples

    def _release(self, channels: list[str], hopeless_ns: float) -> None:
        for channel in channels:
            reorderer, condition, ring = self._lanes[channel]
            stretches = [stretch for packet in reorderer.release(hopeless_ns) for stretch in condition(packet)]
            if (held_ns := condition.held_ns) is not None and held_ns - self._grid.time_ns(1) <= hopeless_ns:
                stretches += condition.finish()
            for index, samples in stretches:
                # What the search has passed stays missing, so that later hops agree with earlier ones about it.
                late = min(len(samples), max(0, self.frontier - index))
                self.counts.dropped_samples["late"] += late
                ring.write(index + late, samples[late:])
            self.head = max(self.head, ring.head)
            holding = reorderer.holding or condition.held_ns is not None
            (self._holding.add if holding else self._holding.discard)(channel)

    def _advance(self, frontier: int) -> Iterator[None]:
        if frontier > self.frontier:
            self.frontier = frontier
            yield
