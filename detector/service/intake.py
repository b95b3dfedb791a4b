"""Packets from the sources into the spool, and the count of those that are of no use."""

import logging
from collections.abc import Sequence
from dataclasses import replace

from detector.config.channels import is_chosen, renamed
from detector.config.schema import Config
from detector.datatypes.packet import Packet
from detector.datatypes.spans import Coverage
from detector.datatypes.timebase import DAY_NS, LIMIT_NS, format_time
from detector.hashing.table import MOST_CHANNELS
from detector.service.searches.horizon import Horizon
from detector.service.state.segment import cut, without_padding
from detector.service.state.spool import Spool, Taken
from detector.stream.conditioner import StreamCounts, fault_of, usable_rate

log = logging.getLogger(__name__)

_FAR_AHEAD_NS = 30 * DAY_NS


class Intake:
    def __init__(self, spool: Spool) -> None:
        self.counts = StreamCounts()
        self.counts.dropped_packets["clock_ahead"] = 0
        self.newest_ns: dict[str, int | None] = {}  # Of each wanted channel; as stamped, believed or not.
        self._spool = spool

    def want(self, channels: Sequence[str]) -> None:
        self.newest_ns = {channel: self.newest_ns.get(channel) for channel in channels}

    def strangers(self, packets: Sequence[Packet], config: Config) -> set[str]:
        """The channels among these that are not wanted yet, although they are chosen and usable."""
        names = {
            renamed(name, config.channels)
            for name, rate in {(p.channel, p.rate) for p in packets}
            if usable_rate(rate, config)
        }
        further = sorted(name for name in names if name not in self.newest_ns and is_chosen(name, config.channels))
        return set(further[: max(0, MOST_CHANNELS - len(self.newest_ns))])

    def take(self, packets: Sequence[Packet], config: Config, horizon: Horizon, now: float, system_ns: int) -> Taken:
        """Returns what is new."""
        horizon_ns, sound = horizon.time_ns, []
        for packet in packets:
            if config.channels.rename:
                packet = replace(packet, channel=renamed(packet.channel, config.channels))
            if fault := fault_of(packet, config, self.newest_ns):
                self.counts.dropped_packets[fault] += 1
                continue
            self.newest_ns[packet.channel] = packet.end_ns
            # One that is far ahead, but not in the future, may be the first after a long outage. It is kept.
            admitted = horizon.admits(packet, now, system_ns)
            if not admitted or (horizon_ns is not None and packet.start_ns > horizon_ns + _FAR_AHEAD_NS):
                self.counts.dropped_packets["clock_ahead"] += 1
                at = format_time(packet.start_ns)
                log.warning("%s is at %s, ahead of the network; is its clock right?", packet.channel, at)
            if admitted:
                sound.append(packet)
        real = [part for packet in sound for part in without_padding(packet)]
        taken, dropped = self._spool.add(real), self.counts.dropped_samples
        dropped["not_finite"] += _samples(sound) - _samples(real)
        dropped["overlap"] += _samples(real) - _samples(taken.packets)
        for packet in taken.packets:
            horizon.hear(packet, now)
        return taken

    def count_passed(self, packets: Sequence[Packet], horizon_ns: int, unsearched: Coverage) -> None:
        """After a restart, a server sends some searched data again. That is not late, even if the spool lacks it."""
        for packet in packets:
            reason = "late" if unsearched[packet.channel].touches(packet.start_ns, packet.end_ns) else "overlap"
            self.counts.dropped_samples[reason] += len(cut(packet, -LIMIT_NS, horizon_ns).samples)


def _samples(packets: Sequence[Packet]) -> int:
    return sum(len(packet.samples) for packet in packets)
