"""This module decides how far the live search may go, and so for how long a missing packet is waited for.

The decision affects only the delay of detections, because data that comes later is searched again.
"""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

from detector.core.config.channels import station_numbers
from detector.core.datatypes.packet import Packet
from detector.core.datatypes.spans import Coverage
from detector.core.datatypes.timebase import LIMIT_NS, NS, to_ns

_SHORTEST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.5, 10.0
_SHORTEST_DOUBT_SECONDS = 2.0
LOOK_SECONDS = 0.25  # Checking all channels at each packet is too costly for a large network.
_LEAP_NS = 3600 * NS  # If only a few stations leap ahead this far, they must keep sending to be believed.
_UNKNOWN_NS = -LIMIT_NS
_MOST_BLANKS = 256  # At most this many spans of blanks are remembered for each channel.


def pause_seconds(latency_seconds: float) -> float:
    """Return how many seconds must pass without a late packet before the daemon stops expecting more of them.

    After an outage, the stations send the data that they have buffered (their backlog), and the search waits for that
    data. `latency_seconds` is the configuration's `max_latency`.
    """
    return min(max(latency_seconds / 4, _SHORTEST_PAUSE_SECONDS), _LONGEST_PAUSE_SECONDS)


class _LastPacket(NamedTuple):
    """This describes the latest packet of a channel or a station. `at` is the monotonic time of its arrival."""

    end_ns: int
    length_ns: int  # The next packet is not due before this packet's length has passed.
    at: float


class Horizon:
    """The horizon is the time of the first missing sample, on any channel, that is still being waited for.

    A sample is waited for until the network's time is `max_latency` past the sample, and longer while a backlog
    arrives. The network's time is the median of the stations' latest times, so a few wrong clocks do not move it.
    """

    def __init__(
        self, channels: Sequence[str], latency_seconds: float, time_ns: int | None, silent: Collection[str] = ()
    ) -> None:
        """Begin at `time_ns`, or where the data begins if that is None.

        The `silent` channels were already given up in an earlier run, and are not waited for at the start.
        """
        self.time_ns = time_ns
        self._opening_ns = time_ns  # The channels that have no data yet are waited for here.
        self._silent = set(silent)
        self._latency_seconds, self._latency_ns = latency_seconds, to_ns(latency_seconds)
        self._pause_seconds = pause_seconds(latency_seconds)
        self._doubt_seconds = max(latency_seconds, _SHORTEST_DOUBT_SECONDS)
        self._station = dict(zip(channels, station_numbers(channels), strict=True))
        never = _LastPacket(_UNKNOWN_NS if time_ns is None else time_ns, 0, -math.inf)
        self._channels, self._stations = dict.fromkeys(channels, never), dict.fromkeys(self._station.values(), never)
        self._real = dict(self._channels)  # This is like `_channels`, but leaves out blanks (fill and NaN).
        self._blanks = Coverage()
        self._heard_at = self._backlog_at = self._expected_until = -math.inf
        self._expected: set[int] = set()
        self._ahead_since: dict[int, float] = {}
        self._lead_ns = _UNKNOWN_NS
        self._longest_ns = 0  # A channel's first packet may be as long as any other.
        self._overdue_since = self._doubted_since = self._leaping_since = math.inf
        self._wanted_ns, self._behind, self._looked_at = _UNKNOWN_NS, set[str](), -math.inf

    def fits(self, channels: Sequence[str], latency_seconds: float) -> bool:
        """Tell whether this object was made for exactly these channels and this `max_latency`."""
        return (set(channels), latency_seconds) == (set(self._channels), self._latency_seconds)

    def admits(self, packet: Packet, now: float, system_ns: int) -> bool:
        """Tell whether to accept the packet. A packet that leaps beyond the computer's time, `system_ns`, is refused.

        The samples of such a packet would take the place of the real samples. If most stations keep leaping ahead, the
        computer's clock must be wrong, and the stations' time is followed.
        """
        station, future_ns = self._station[packet.channel], system_ns + self._latency_ns
        if self.time_ns is None or not self.time_ns <= future_ns < packet.start_ns:
            self._ahead_since.pop(station, None)
            return True
        if packet.start_ns <= max(self.time_ns, self._channels[packet.channel].end_ns) + self._latency_ns:
            return True
        self._ahead_since.setdefault(station, now)
        if leaps := self._are_most(sum(now - since >= self._doubt_seconds for since in self._ahead_since.values())):
            self.time_ns = self._opening_ns = packet.start_ns
        return leaps

    def hear(self, packet: Packet, now: float) -> None:
        """Note that a packet with new real samples has arrived. `now` is in monotonic seconds."""
        heard = self._hear(packet, now)
        if heard.end_ns >= self._real[packet.channel].end_ns or not self._is_fresh(self._real[packet.channel]):
            self._real[packet.channel] = heard

    def hear_blank(self, packet: Packet, now: float) -> bool:
        """Stop waiting for data at the time of a packet that holds only NaN or a constant that fills a gap.

        Return whether the packet ends after the time up to which the live search may read.
        """
        if is_news := self.time_ns is None or packet.end_ns > self.time_ns:
            self._blanks.add(packet.channel, *packet.span_ns)
            self._blanks[packet.channel].coarsen(_MOST_BLANKS)
            self._hear(packet, now)
        return is_news

    def _hear(self, packet: Packet, now: float) -> _LastPacket:
        if now - self._heard_at > self._pause_seconds:  # After an outage, the first station back is not the network.
            self._expected, self._expected_until = self._delivering(), now + self._pause_seconds
        self._heard_at, end_ns, station = now, packet.end_ns, self._station[packet.channel]
        heard = _LastPacket(end_ns, end_ns - packet.start_ns, now)
        if end_ns > self._wanted_ns:
            self._behind.discard(packet.channel)
        # Old data that is sent between the new does not set a station's time back.
        if end_ns >= self._stations[station].end_ns or not self._is_fresh(self._stations[station]):
            self._stations[station] = heard
        if end_ns >= self._channels[packet.channel].end_ns or not self._is_fresh(self._channels[packet.channel]):
            self._channels[packet.channel] = heard
        self._lead_ns, self._longest_ns = max(self._lead_ns, packet.start_ns), max(self._longest_ns, heard.length_ns)
        if (_UNKNOWN_NS if self.time_ns is None else self.time_ns) < end_ns < self._lead_ns - self._latency_ns:
            self._backlog_at = now
        return heard

    def move(self, received: Coverage, now: float, system_ns: int, wanted_ns: int | None = None) -> None:
        """Advance the horizon, the time up to which the live search may read, as far as the `received` data allows.

        The horizon goes back if most stations have been sending earlier data for `max_latency`. A move that would not
        pass `wanted_ns` is of no use to the search yet, and may be put off for a moment.
        """
        if self._behind and wanted_ns == self._wanted_ns and now - self._looked_at < LOOK_SECONDS:
            return
        self._wanted_ns, self._looked_at = _UNKNOWN_NS if wanted_ns is None else wanted_ns, now
        network_ns = self._network_ns(now, system_ns)
        self._doubted_since = min(self._doubted_since, self._heard_at) if self._is_ahead_of_most() else math.inf
        if self._heard_at - self._doubted_since >= self._doubt_seconds:
            self.time_ns = self._opening_ns = network_ns
        network_ns = self._believed_ns(network_ns)
        overdue_ns = network_ns - self._latency_ns
        if self.time_ns is None:
            self._begin(received, network_ns, now)
            return
        self.time_ns = self._first_missing_ns(received, self.time_ns, _UNKNOWN_NS)
        if self.time_ns >= overdue_ns:
            self._overdue_since = math.inf
            return
        self._overdue_since = min(self._overdue_since, now)
        if now - self._backlog_at >= self._pause_seconds or now - self._overdue_since >= self._latency_seconds:
            self.time_ns = self._first_missing_ns(received, self.time_ns, overdue_ns)

    def live_channels(self, now: float, *, with_blanks: bool = False) -> list[str]:
        """Return the channels whose packets arrive in time. NaN or constant packets count only `with_blanks`."""
        return [
            channel
            for channel, heard in list((self._channels if with_blanks else self._real).items())
            if now - heard.at <= max(self._latency_seconds, 1) + heard.length_ns / NS
            and (self.time_ns is None or heard.end_ns >= self.time_ns)
        ]

    def _begin(self, received: Coverage, network_ns: int, now: float) -> None:
        """Start the live search at the first data near `network_ns`, the median of the stations' latest times.

        While some stations have sent nothing, the median may come from a wrong clock. So most stations must agree with
        the median, or a short pause must have passed.
        """
        agreeing = sum(abs(one.end_ns - network_ns) <= _LEAP_NS for one in self._stations.values())
        if network_ns == _UNKNOWN_NS or (now < self._expected_until and not self._are_most(agreeing)):
            return
        spans = [span for name in self._channels if (span := received[name].reaching(network_ns - self._latency_ns))]
        if spans:
            self.time_ns = self._opening_ns = min(spans)[0]

    def _first_missing_ns(self, received: Coverage, time_ns: int, overdue_ns: int) -> int:
        ends, opening = {}, time_ns == self._opening_ns and time_ns >= overdue_ns - self._longest_ns
        for channel, heard in self._channels.items():
            if (end_ns := self._end_ns(received, channel, max(time_ns, overdue_ns - heard.length_ns))) is not None:
                ends[channel] = end_ns
            elif opening and channel not in self._silent:
                ends[channel] = time_ns
        self._behind = {channel for channel, end_ns in ends.items() if end_ns <= self._wanted_ns}
        return min(ends.values(), default=time_ns)

    def _end_ns(self, received: Coverage, channel: str, time_ns: int) -> int | None:
        """Return the end of the channel's first gapless stretch that reaches `time_ns`.

        Runs of NaN or of a constant count as data here.
        """
        kinds, end_ns = (received[channel], self._blanks[channel]), None
        spans = [span for kind in kinds if (span := kind.reaching(time_ns))]
        while spans:
            end_ns = min(spans)[1]
            spans = [span for kind in kinds if (span := kind.reaching(end_ns + 1)) and span[0] <= end_ns]
        return end_ns

    def _network_ns(self, now: float, system_ns: int) -> int:
        stations = self._delivering() | (self._expected if now < self._expected_until else set())
        times = sorted(self._stations[station].end_ns for station in stations)
        self._lead_ns = min(self._lead_ns, times[-1])
        near_ns = system_ns if self.time_ns is None else self.time_ns
        return min(times[len(times) // 2], times[(len(times) - 1) // 2], key=lambda time_ns: abs(time_ns - near_ns))

    def _believed_ns(self, network_ns: int) -> int:
        """Return `network_ns`, the median of the stations' latest times, unless that has leapt ahead unconfirmed.

        After such a leap, return the time up to which the live search may already read. In an outage, one record with a
        wrong date may be all that comes.
        """
        if self.time_ns is None or network_ns <= self.time_ns + _LEAP_NS:
            self._leaping_since = math.inf
            return network_ns
        self._leaping_since = min(self._leaping_since, self._heard_at)
        agreeing = sum(one.end_ns > self.time_ns + _LEAP_NS for one in self._stations.values())
        kept_up = self._heard_at - self._leaping_since >= self._doubt_seconds
        return network_ns if kept_up or self._are_most(agreeing) else self.time_ns

    def _delivering(self) -> set[int]:
        """Return the stations that were delivering when the last packet came. At the start, all stations count."""
        return {station for station, heard in self._stations.items() if self._is_fresh(heard)}

    def _is_fresh(self, heard: _LastPacket) -> bool:
        return heard.at + heard.length_ns / NS + self._pause_seconds >= self._heard_at

    def _is_ahead_of_most(self) -> bool:
        late_ns = _UNKNOWN_NS if self.time_ns is None else self.time_ns - self._latency_ns
        heard = (one for one in self._stations.values() if one.at > -math.inf and self._is_fresh(one))
        return self._are_most(sum(one.end_ns < late_ns for one in heard))

    def _are_most(self, stations: int) -> bool:
        """Tell whether this number of stations is more than half of all stations, including the silent ones.

        In an outage, a station with a wrong clock may be the only one that still delivers.
        """
        return 2 * stations > len(self._stations)
