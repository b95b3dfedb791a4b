"""One channel's packets back into the order of their samples."""

import heapq
import itertools
from collections.abc import Iterator

from detector.core.datatypes.packet import Packet

# What bridging a gap writes ahead of a packet, with the resampler's delay, in the packet's own samples.
_BRIDGE_SAMPLES = 32


class Reorderer:
    """A packet that would leave a gap is held, in case the missing one is still to come."""

    def __init__(self, most_held_ns: int) -> None:
        self._most_held_ns = most_held_ns  # Reached only by a flood of duplicates.
        self._held: list[tuple[int, int, Packet]] = []
        self._held_ns = 0
        self._arrivals = itertools.count()
        self._due_ns: int | None = None
        self.period_ns = 0.0  # Of the last packet.

    @property
    def holding(self) -> bool:
        return bool(self._held)

    def is_broken_off(self, time_ns: int) -> bool:
        """Whether a packet that starts at this time, or later, would come too late to continue the last one."""
        return self._due_ns is None or time_ns - self._due_ns > _BRIDGE_SAMPLES * self.period_ns

    def add(self, packet: Packet) -> None:
        heapq.heappush(self._held, (packet.start_ns, next(self._arrivals), packet))
        self._held_ns += packet.end_ns - packet.start_ns

    def release(self, deadline_ns: float) -> Iterator[Packet]:
        """The packets that are next, given that samples before `deadline_ns` are no longer waited for."""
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
