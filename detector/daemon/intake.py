"""This module checks the packets that arrive, puts their new samples into the spool, and counts what is dropped."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from detector.core.config.channels import is_chosen, renamed
from detector.core.config.schema import Config
from detector.core.datatypes.packet import Packet
from detector.core.datatypes.spans import Coverage, Spans
from detector.core.datatypes.timebase import DAY_NS, LIMIT_NS, Grid, format_time, to_ns
from detector.daemon.blanks import BlankFilter
from detector.daemon.searches.horizon import Horizon
from detector.daemon.state.segment import cut
from detector.daemon.state.spool import NewSamples, Spool
from detector.hashing.table import MOST_CHANNELS
from detector.waveforms.conditioning.conditioner import LONGEST_BRIDGED_GAP, StreamCounts, fault_of, usable_rate

log = logging.getLogger(__name__)

_FAR_AHEAD_NS = 30 * DAY_NS
_BROKEN_PIECES = 4  # So many pieces in a row, each shorter than a window, show that a channel is of no use.


class IntakeResult(NamedTuple):
    """This is what a batch of packets has added to the spool."""

    packets: list[Packet]  # These are the real samples that the spool did not have before.
    coverage: Coverage
    is_news: bool  # New samples are news, and so are blanks (fill or NaN) that show that the stream goes on.


class Intake:
    """The intake lets the usable samples of the wanted channels into the spool, and counts all other samples."""

    def __init__(self, spool: Spool) -> None:
        self.counts = StreamCounts()
        self.counts.dropped_packets["clock_ahead"] = 0
        # This is the end of each wanted channel's last packet, even if the time stamp is not believed.
        self.newest_ns: dict[str, int | None] = {}
        self._spool, self._blanks = spool, BlankFilter()
        # Without `repair`, this holds each channel's last value, and the seconds for which the value has not changed.
        self._constant: dict[str, tuple[float, float]] = {}

    def want(self, channels: Sequence[str]) -> None:
        """Accept packets of only these channels from now on."""
        self.newest_ns = {channel: self.newest_ns.get(channel) for channel in channels}

    def further_channels(self, packets: Sequence[Packet], config: Config) -> set[str]:
        """Return the packets' channels that are not wanted yet, but that the configuration chooses and can use."""
        names = {
            renamed(name, config.channels)
            for name, rate in {(p.channel, p.rate) for p in packets}
            if usable_rate(rate, config)
        }
        further = sorted(name for name in names if name not in self.newest_ns and is_chosen(name, config.channels))
        return set(further[: max(0, MOST_CHANNELS - len(self.newest_ns))])

    def take(
        self, packets: Sequence[Packet], config: Config, horizon: Horizon, now: float, system_ns: int
    ) -> IntakeResult:
        """Put the packets' new real samples into the spool, and tell `horizon` of their arrival.

        The `horizon` decides how far the live search may read. `now` is in monotonic seconds, and `system_ns` is the
        computer's time of day.
        """
        horizon_ns, real, blanks = horizon.time_ns, list[Packet](), list[Packet]()
        for packet in packets:
            if config.channels.rename:
                packet = replace(packet, channel=renamed(packet.channel, config.channels))
            if fault := fault_of(packet, config, self.newest_ns):
                self.counts.dropped_packets[fault] += 1
                continue
            self.newest_ns[packet.channel] = packet.end_ns
            # A packet that is far ahead, but not in the future, may be the first after a long outage, and is kept.
            admitted = horizon.admits(packet, now, system_ns)
            if not admitted or (horizon_ns is not None and packet.start_ns > horizon_ns + _FAR_AHEAD_NS):
                self.counts.dropped_packets["clock_ahead"] += 1
                at = format_time(packet.start_ns)
                log.warning("%s is at %s, ahead of the network; is its clock right?", packet.channel, at)
            if admitted and len(packet.samples):
                parts = self._blanks.split(packet, config, now)
                real += parts.real
                blanks += parts.not_finite + parts.fill
                self.counts.dropped_samples["not_finite"] += _samples(parts.not_finite)
                self.counts.dropped_samples["fill"] += _samples(parts.fill)
                if not config.repair:
                    self._note_if_constant(packet)
        taken = self._add(real)
        for packet in taken.packets:
            horizon.hear(packet, now)
        fresh = [blank for blank in blanks if horizon.hear_blank(blank, now)]
        return IntakeResult(*taken, bool(taken.packets or fresh))

    def release(self, before: float) -> NewSamples:
        """Spool the equal samples that were held back as possible gap fill, if nothing has followed since `before`."""
        return self._add([packet for packet in self._blanks.release(before) if packet.channel in self.newest_ns])

    def is_searchable(self, channel: str, config: Config) -> bool:
        """Tell whether the channel's latest data varies, and has gapless runs as long as a template's window."""
        bridged_ns = Grid(config.sampling_rate).time_ns(LONGEST_BRIDGED_GAP)
        until_ns, window_ns = self.newest_ns.get(channel) or LIMIT_NS, to_ns(config.template.length)
        spans = [span for span in self._spool.received[channel] if span[0] < until_ns]
        pieces = list(Spans((start, end + bridged_ns) for start, end in spans))[-_BROKEN_PIECES:]
        is_broken = sum(end - start < window_ns for start, end in pieces) == _BROKEN_PIECES
        return not is_broken and (config.repair or self._constant.get(channel, (0, 0))[1] < config.template.length)

    def _add(self, packets: list[Packet]) -> NewSamples:
        taken = self._spool.add(packets)
        self.counts.dropped_samples["overlap"] += _samples(packets) - _samples(taken.packets)
        return taken

    def _note_if_constant(self, packet: Packet) -> None:
        value, seconds = self._constant.get(packet.channel, (packet.samples[0], 0.0))
        seconds = seconds + len(packet.samples) / packet.rate if (packet.samples == value).all() else 0.0
        self._constant[packet.channel] = packet.samples[-1], seconds

    def count_passed(self, packets: Sequence[Packet], horizon_ns: int, unsearched: Coverage) -> None:
        """Count the samples that arrived after the live search had passed their time, which is before `horizon_ns`.

        Samples whose time is `unsearched` count as late, and the others as overlap. After a restart, a server sends
        some searched data again. Such data is not late, even if the spool lacks it.
        """
        for packet in packets:
            reason = "late" if unsearched[packet.channel].touches(packet.start_ns, packet.end_ns) else "overlap"
            self.counts.dropped_samples[reason] += len(cut(packet, -LIMIT_NS, horizon_ns).samples)


def _samples(packets: Sequence[Packet]) -> int:
    return sum(len(packet.samples) for packet in packets)
