"""What every source delivers."""

from dataclasses import dataclass
from typing import Any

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

    def part(self, start: int, stop: int) -> "Packet":
        start_ns = int(self.start_ns) + round(start * 1e9 / self.rate)  # A NumPy integer would overflow later.
        return Packet(self.channel, start_ns, self.rate, self.samples[start:stop])
