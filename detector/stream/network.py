"""The rings of all channels, and how far the search may go in them."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from detector.arrays import F32
from detector.config import Config
from detector.packet import Packet
from detector.stream.conditioner import Conditioner, StreamCounts
from detector.stream.ring import NEVER, Ring

_WRITE_SAMPLES = 2**17  # A longer stretch is written in parts.


class Network:
    """Samples before `frontier` are settled: every channel has delivered them, or is no longer waited for.

    A channel is waited for until another one delivers a packet that starts `max_latency` further on. The measure
    is the data's own time, so a replay decides as the daemon does.
    """

    def __init__(self, config: Config, channels: Sequence[str], context_samples: int) -> None:
        """`context_samples` is how far behind the frontier a reader may look."""
        self.counts = StreamCounts()
        self.frontier = NEVER
        self.head = NEVER  # The index after the newest sample of any channel.
        self.first = NEVER  # No sample lies before this index.
        self._patience = math.ceil(config.latency_seconds * config.sampling_rate)
        self._rings = [Ring(context_samples + self._patience + _WRITE_SAMPLES) for _ in channels]
        self._lanes = {
            name: (Conditioner(config, self.counts), ring) for name, ring in zip(channels, self._rings, strict=True)
        }

    def take(self, packet: Packet) -> Iterator[None]:
        """Take in a packet. Yields whenever the frontier has moved; the reader must then catch up with it."""
        if not len(packet.samples):
            return
        self.counts.packets += 1
        if packet.channel not in self._lanes:
            self.counts.dropped_packets["unknown_channel"] += 1
            return
        condition, ring = self._lanes[packet.channel]
        for first, stretch in condition(packet):
            for at in range(0, len(stretch), _WRITE_SAMPLES):
                index, samples = first + at, stretch[at : at + _WRITE_SAMPLES]
                if self.first == NEVER:
                    self.first = index - self._patience
                yield from self._advance(index - self._patience)  # Before the write, which overwrites old samples.
                # What the search has passed stays missing, so that later hops agree with earlier ones about it.
                late = min(len(samples), max(0, self.frontier - index))
                if late:
                    self.counts.dropped_samples["late"] += late
                ring.write(index + late, samples[late:])
                self.head = max(self.head, ring.head)
                yield from self._advance(min(ring.head for ring in self._rings))

    def read(self, index: int, length: int) -> F32:
        """Samples [channel, length] from `index` on, NaN where there are none."""
        samples = np.empty((len(self._rings), length), np.float32)
        for ring, out in zip(self._rings, samples, strict=True):
            ring.read(index, out)
        return samples

    def _advance(self, frontier: int) -> Iterator[None]:
        if frontier > self.frontier:
            self.frontier = frontier
            yield
