"""Keeps a station whose clock jumps ahead from dragging the network's time with it."""

import logging
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from detector.packet import Packet
from detector.timebase import NS, format_time, to_ns

log = logging.getLogger(__name__)

_DAY_NS, _HOUR_NS = 86400 * NS, 3600 * NS
_LONGEST_VOTE_SECONDS = 5.0


class _Held(NamedTuple):
    packet: Packet
    arrived_at: float
    front_ns: int | None  # As it was then.


def _station(channel: str) -> str:
    return ".".join(channel.split(".")[:2])


class ClockGuard:
    """Holds each packet that starts more than `max_latency` beyond the *front*: the newest data that is believed.

    The front jumps to held packets when most stations agree on their time, as after an outage. If the front has
    stood still for `max_latency`, two stations are enough, or one that agrees with the system's clock. An archive
    needs no guard, because it is read in time order.
    """

    def __init__(self, channels: Sequence[str], latency_seconds: float, most_packets: int, most_bytes: int) -> None:
        self.dropped = 0
        self._stations = len({_station(channel) for channel in channels})
        self._patience_seconds, self._patience_ns = latency_seconds, to_ns(latency_seconds)
        self._most_packets, self._most_bytes = most_packets, most_bytes
        self._front_ns: int | None = None
        self._moved_at = 0.0
        self._held: dict[str, deque[_Held]] = {}
        self._held_bytes = 0

    @property
    def held(self) -> int:
        return sum(map(len, list(self._held.values())))

    def admit(self, packets: Sequence[Packet], now: float, system_ns: int, *, last: bool = False) -> list[Packet]:
        """The packets that may go on. `now` is monotonic seconds, and `last` says that no more are expected."""
        passed: list[Packet] = []
        for packet in packets:
            if packet.start_ns > system_ns + _DAY_NS:
                self._drop(packet)
            elif not self._believe(packet, now, passed):
                self._held.setdefault(_station(packet.channel), deque()).append(_Held(packet, now, self._front_ns))
                self._held_bytes += packet.samples.nbytes
        while self._held and (jump_ns := self._agreed_time(now, system_ns, last)) is not None:
            waiting = sorted((entry for queue in self._held.values() for entry in queue), key=_start_ns)
            self._front_ns, self._moved_at, self._held = jump_ns, now, {}
            for entry in waiting:
                if self._believe(entry.packet, now, passed):
                    self._held_bytes -= entry.packet.samples.nbytes
                else:
                    queue = self._held.setdefault(_station(entry.packet.channel), deque())
                    queue.append(entry._replace(front_ns=jump_ns))
        self._thin(now, passed)
        return passed

    def _believe(self, packet: Packet, now: float, passed: list[Packet]) -> bool:
        if self._front_ns is None or packet.start_ns > self._front_ns + self._patience_ns:
            return False
        if packet.end_ns > self._front_ns:
            self._front_ns, self._moved_at = packet.end_ns, now
        passed.append(packet)
        return True

    def _agreed_time(self, now: float, system_ns: int, last: bool) -> int | None:
        """The time to jump to, if enough speaks for one."""
        # Each station votes with its oldest and its newest packet, since either may be the odd one.
        ballots = [(_start_ns(queue[0]), _start_ns(queue[-1])) for queue in self._held.values()]

        def votes(time_ns: int) -> int:
            return sum(any(abs(time_ns - own_ns) <= self._patience_ns for own_ns in ballot) for ballot in ballots)

        def rank(time_ns: int) -> tuple[int, int, int]:
            return -votes(time_ns), min(abs(time_ns - system_ns), _DAY_NS), time_ns

        times_ns = sorted({time_ns for ballot in ballots for time_ns in ballot})
        best_ns = min(times_ns, key=rank)
        if 2 * votes(best_ns) > self._stations:
            return best_ns
        if self._front_ns is None:
            waited = now - min(queue[0].arrived_at for queue in self._held.values())
            crowded = self.held >= self._most_packets or self._held_bytes >= self._most_bytes
            return best_ns if last or crowded or waited >= min(self._patience_seconds, _LONGEST_VOTE_SECONDS) else None
        if now - self._moved_at < self._patience_seconds:
            return None
        if votes(best_ns) >= 2:
            return best_ns
        return next((time_ns for time_ns in times_ns if abs(time_ns - system_ns) <= _HOUR_NS), None)

    def _thin(self, now: float, passed: list[Packet]) -> None:
        """Pass what the front has caught up with, without letting it move the front. Drop what it will not reach."""
        if (front_ns := self._front_ns) is None:
            return
        for station, queue in list(self._held.items()):
            while queue:
                packet, arrived_at, front_then_ns = queue[0]
                others_went_on = front_then_ns is not None and front_ns - front_then_ns > self._patience_ns
                overdue = packet.start_ns - front_ns > _DAY_NS or now - arrived_at > self._patience_seconds
                crowded = len(queue) * len(self._held) > self._most_packets or self._held_bytes > self._most_bytes
                if packet.start_ns <= front_ns:
                    passed.append(packet)
                elif crowded or (others_went_on and overdue):
                    self._drop(packet)
                else:
                    break
                queue.popleft()
                self._held_bytes -= packet.samples.nbytes
            if not queue:
                del self._held[station]

    def _drop(self, packet: Packet) -> None:
        self.dropped += 1
        log.warning(
            "%s is at %s, ahead of the network; is its clock right?", packet.channel, format_time(packet.start_ns)
        )


def _start_ns(entry: _Held) -> int:
    return entry.packet.start_ns
