"""This module defines the packet, the form in which every source delivers samples."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, slots=True, eq=False)
class Packet:
    """A packet holds consecutive raw samples of one channel, at `rate` Hz. NaN marks a missing sample."""

    channel: str  # The id has the form NET.STA.LOC.CHA.
    start_ns: int
    rate: float
    samples: NDArray[Any]

    @property
    def end_ns(self) -> int:
        """Return the time at which the sample after the packet's last sample is due."""
        return self.start_ns + round(len(self.samples) * 1e9 / self.rate)

    @property
    def span_ns(self) -> tuple[int, int]:
        """Return the start and the end of the time that the packet covers.

        The span begins half a sample early, so that jitter in the time stamps leaves no gap between two packets.
        """
        return self.start_ns - round(5e8 / self.rate), self.end_ns

    def part(self, start: int, stop: int) -> "Packet":
        """Return the samples from index `start` up to `stop` as a packet, without copying the samples."""
        start_ns = int(self.start_ns) + round(start * 1e9 / self.rate)  # A NumPy integer would overflow later.
        return Packet(self.channel, start_ns, self.rate, self.samples[start:stop])


def joined(packets: Iterable[Packet]) -> Iterator[Packet]:
    """Join each channel's packets wherever one packet starts exactly at the end of the packet before.

    Packets with any drift or jump in their time stamps stay apart, so that conditioning sees the stamps.
    """
    runs: dict[str, list[Packet]] = {}
    due: dict[str, int] = {}

    def whole(run: list[Packet]) -> Packet:
        return Packet(run[0].channel, run[0].start_ns, run[0].rate, np.concatenate([part.samples for part in run]))

    for packet in packets:
        run = runs.setdefault(packet.channel, [])
        if run and (packet.rate != run[0].rate or packet.start_ns != due[packet.channel]):
            yield whole(run)
            run.clear()
        run.append(packet)
        due[packet.channel] = packet.end_ns
    yield from map(whole, runs.values())
