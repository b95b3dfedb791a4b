"""Keeps a station whose clock jumps ahead from dragging the network's time with it."""

import logging
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from detector.channels import Codes
from detector.packet import Packet
from detector.timebase import DAY_NS, format_time, to_ns

log = logging.getLogger(__name__)

_FIRST_VOTE_SECONDS = 5.0


class _Held(NamedTuple):
    packet: Packet
    arrived_at: float
    front_ns: int | None  # As it was then.


def _station(channel: str) -> str:
    return ".".join(Codes.of(channel)[:2])


class ClockGuard:
    """Holds each packet that starts more than `max_latency` beyond the *front*: the newest data that is believed.

    The front jumps to held packets when most of the live stations, and at least two, agree on their time, as after
    an outage. Fewer are believed only when nobody contradicts them and their time is not in the future. An archive
    needs no guard, because it is read in time order.
    """

    def __init__(
        self, channels: Sequence[str], latency_seconds: float, most_packets: int, most_bytes: int, front_ns: int | None
    ) -> None:
        """`front_ns` is where the data is expected to begin, if that is known."""
        self.dropped = 0
        self._patience_seconds, self._patience_ns = latency_seconds, to_ns(latency_seconds)
        self._most_packets, self._most_bytes = most_packets, most_bytes
        self._front_ns = front_ns
        self._moved_at: float | None = None
        self._believed_ns = {_station(channel): front_ns for channel in channels}
        self._contradicted: set[str] = set()  # Stations that were ahead while the others went on.
        self._held: dict[str, deque[_Held]] = {}
        self._held_bytes = 0

    @property
    def held(self) -> int:
        return sum(map(len, list(self._held.values())))

    def admit(self, packets: Sequence[Packet], now: float, system_ns: int, *, last: bool = False) -> list[Packet]:
        """The packets that may go on. `now` is monotonic seconds, and `last` says that no more are expected."""
        passed: list[Packet] = []
        if packets and self._moved_at is None:
            self._moved_at = now
        for packet in packets:
            self._sort(_Held(packet, now, self._front_ns), now, passed)
        while self._held and (jump_ns := self._agreed_time(now, system_ns, last)) is not None:
            waiting = sorted((entry for queue in self._held.values() for entry in queue), key=_start_ns)
            self._front_ns, self._moved_at, self._held, self._held_bytes = jump_ns, now, {}, 0
            for entry in waiting:
                self._sort(entry._replace(front_ns=jump_ns), now, passed)
        self._thin(now, passed, last)
        return passed

    def _sort(self, entry: _Held, now: float, passed: list[Packet]) -> None:
        packet, station = entry.packet, _station(entry.packet.channel)
        if self._front_ns is None or packet.start_ns > self._front_ns + self._patience_ns:
            self._held.setdefault(station, deque()).append(entry)
            self._held_bytes += packet.samples.nbytes
            return
        if packet.end_ns > self._front_ns:
            self._front_ns, self._moved_at = packet.end_ns, now
        self._believed_ns[station] = packet.end_ns
        self._contradicted.discard(station)
        passed.append(packet)

    def _agreed_time(self, now: float, system_ns: int, last: bool) -> int | None:
        """The time to jump to, if enough speaks for one."""
        front_ns, patience_ns = self._front_ns, self._patience_ns
        # Each station votes with its oldest and its newest packet, since either may be the odd one.
        ballots = {station: (_start_ns(queue[0]), _start_ns(queue[-1])) for station, queue in self._held.items()}

        def votes(time_ns: int) -> int:
            return sum(any(abs(time_ns - own_ns) <= patience_ns for own_ns in both) for both in ballots.values())

        def rank(time_ns: int) -> tuple[int, int]:
            return -votes(time_ns), abs(time_ns - system_ns)

        others = [
            station
            for station, at_ns in self._believed_ns.items()
            if station not in ballots and (front_ns is None or (at_ns is not None and at_ns >= front_ns - patience_ns))
        ]
        best_ns = min((time_ns for both in ballots.values() for time_ns in both), key=rank)
        if votes(best_ns) >= 2 and 2 * votes(best_ns) > len(ballots) + len(others):
            return best_ns

        still_seconds = now - (now if self._moved_at is None else self._moved_at)
        overdue = last or still_seconds >= self._patience_seconds
        if front_ns is None:
            crowded = self.held >= self._most_packets or self._held_bytes >= self._most_bytes
            heard_out = overdue or crowded or not others or still_seconds >= _FIRST_VOTE_SECONDS
            possible = [newest_ns for _, newest_ns in ballots.values() if newest_ns <= system_ns + patience_ns]
            return min(possible, key=rank, default=best_ns if overdue else None) if heard_out else None
        for station, (oldest_ns, newest_ns) in sorted(ballots.items(), key=lambda ballot: ballot[1]):
            sustained = newest_ns - oldest_ns >= patience_ns and self._held[station][0].front_ns == front_ns
            credible = station not in self._contradicted and oldest_ns <= system_ns + patience_ns
            if credible and (overdue or (sustained and not others)):
                return oldest_ns
        return None

    def _thin(self, now: float, passed: list[Packet], last: bool) -> None:
        """Pass what the front has caught up with, without letting it move the front. Drop what it will not reach."""
        for station, queue in list(self._held.items()):
            while queue:
                packet, arrived_at, front_then_ns = queue[0]
                hopeless = last or len(queue) * len(self._held) > self._most_packets
                hopeless |= self._held_bytes > self._most_bytes
                front_ns = self._front_ns
                if front_ns is not None and front_then_ns is not None and front_ns - front_then_ns > self._patience_ns:
                    self._contradicted.add(station)
                    hopeless |= packet.start_ns - front_ns > DAY_NS or now - arrived_at > self._patience_seconds
                if front_ns is not None and packet.start_ns <= front_ns:
                    passed.append(packet)
                elif hopeless:
                    self.dropped += 1
                    at = format_time(packet.start_ns)
                    log.warning("%s is at %s, ahead of the network; is its clock right?", packet.channel, at)
                else:
                    break
                queue.popleft()
                self._held_bytes -= packet.samples.nbytes
            if not queue:
                del self._held[station]


def _start_ns(entry: _Held) -> int:
    return entry.packet.start_ns
