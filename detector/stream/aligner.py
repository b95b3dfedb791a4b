"""Keeps the channels together while a backlog arrives."""

import heapq
import itertools
import math
from collections.abc import Sequence

from detector.packet import Packet
from detector.timebase import to_ns

_BUSY_SECONDS = 2.0


class Aligner:
    """A server may send one station's backlog far ahead of another's, and the detector would give the slow one up.

    So a packet is held while it would make a channel late that is still busy delivering: for at most `max_latency`
    of wall time, and while there is room.
    """

    def __init__(self, channels: Sequence[str], latency_seconds: float, most_packets: int, most_bytes: int) -> None:
        self._patience_seconds, self._patience_ns = latency_seconds, to_ns(latency_seconds)
        self._most_packets, self._most_bytes = most_packets, most_bytes
        self._heard_at = dict.fromkeys(channels, -math.inf)
        self._newest_ns: dict[str, int] = {}
        self._passed_ns: dict[str, int] = {}
        self._connected_at: float | None = None
        self._first_ns = self._lead_ns = 0
        self._held: list[tuple[int, int, float, Packet]] = []
        self._held_bytes = 0
        self._arrivals = itertools.count()

    @property
    def held(self) -> int:
        return len(self._held)

    def reconnected(self) -> None:
        """Every channel counts as busy again, because its silence was not its own."""
        self._connected_at = None

    def forget_held(self) -> None:
        """For when the source will send those packets again."""
        self._held, self._held_bytes = [], 0
        self._newest_ns = {channel: self._passed_ns.get(channel, self._first_ns) for channel in self._newest_ns}

    def live_channels(self, now: float) -> int:
        """How many channels are delivering, and in time."""
        recent = (channel for channel, at in list(self._heard_at.items()) if now - at <= max(self._patience_seconds, 1))
        return sum(self._in_time(self._newest_ns[channel]) for channel in recent)

    def align(self, packets: Sequence[Packet], now: float, *, last: bool = False) -> list[Packet]:
        """The packets that may go on, in order of their start. `last` says that no more are expected."""
        if not packets and not (last and self._held):  # While nothing comes, nobody falls behind.
            return []
        if not self._newest_ns:
            starts = sorted(packet.start_ns for packet in packets)
            middle_ns = starts[len(starts) // 2]  # The earliest may come from a clock that is years behind.
            self._first_ns = self._lead_ns = next(ns for ns in starts if ns >= middle_ns - 100 * self._patience_ns)
        self._connected_at = now if self._connected_at is None else self._connected_at
        for packet in packets:
            self._newest_ns[packet.channel] = max(packet.end_ns, self._newest_ns.get(packet.channel, packet.end_ns))
            self._heard_at[packet.channel] = now
            heapq.heappush(self._held, (packet.start_ns, next(self._arrivals), now, packet))
            self._held_bytes += packet.samples.nbytes
        busy_since = now - min(_BUSY_SECONDS, self._patience_seconds)
        busy = (name for name, at in self._heard_at.items() if max(at, self._connected_at) >= busy_since)
        awaited = filter(self._in_time, (self._newest_ns.get(name, self._first_ns) for name in busy))
        # A tenth is kept back for the samples that a resampler holds.
        limit_ns = math.inf if last else min(awaited, default=math.inf) + self._patience_ns * 9 // 10
        passed = []
        while self._held:
            start_ns, _, arrived_at, packet = self._held[0]
            room = len(self._held) <= self._most_packets and self._held_bytes <= self._most_bytes
            if start_ns > limit_ns and room and now - arrived_at < self._patience_seconds:
                break
            heapq.heappop(self._held)
            self._held_bytes -= packet.samples.nbytes
            self._lead_ns = max(self._lead_ns, start_ns)
            self._passed_ns[packet.channel] = packet.end_ns
            passed.append(packet)
        return passed

    def _in_time(self, newest_ns: int) -> bool:
        return newest_ns >= self._lead_ns - self._patience_ns
