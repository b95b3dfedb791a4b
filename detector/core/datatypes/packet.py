"""What every source delivers."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, slots=True, eq=False)
class Packet:
    """Consecutive raw samples of one channel. NaN marks a missing sample."""

    channel: str  # NET.STA.LOC.CHA
    start_ns: int
    rate: float
    samples: NDArray[Any]

    @property
    def end_ns(self) -> int:
        """When the sample after the last is due."""
        return self.start_ns + round(len(self.samples) * 1e9 / self.rate)

    @property
    def span_ns(self) -> tuple[int, int]:
        """The time that the packet covers. It begins half a sample early, so that jitter leaves no gap before it."""
        return self.start_ns - round(5e8 / self.rate), self.end_ns

    def part(self, start: int, stop: int) -> "Packet":
        start_ns = int(self.start_ns) + round(start * 1e9 / self.rate)  # A NumPy integer would overflow later.
        return Packet(self.channel, start_ns, self.rate, self.samples[start:stop])


def joined(packets: Iterable[Packet]) -> Iterator[Packet]:
    """Join packets that follow each other exactly. Drift and tears are left for the conditioner to judge."""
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
