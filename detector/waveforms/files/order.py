"""This module orders packets that are given all at once, so that no channel runs ahead and makes the others late."""

import heapq
from collections.abc import Sequence
from operator import attrgetter

from detector.core.config.schema import Config
from detector.core.datatypes.packet import Packet
from detector.waveforms.files.archive import packets
from detector.waveforms.files.traces import Traces

_PART_SAMPLES = 2**15
_START = attrgetter("start_ns")


def interleaved(given: Sequence[Packet], config: Config) -> list[Packet]:
    """Merge the packets of all channels by their start times.

    Short packets are treated as a live stream, so each channel's packets keep their order. If any packet is long, all
    packets are split and sorted as the contents of files would be.
    """
    seconds = min(config.latency_seconds, _PART_SAMPLES / config.sampling_rate)
    if any(_is_timed(packet) and len(packet.samples) > seconds * packet.rate for packet in given):
        return in_time_order(given, config)
    channels: dict[str, list[Packet]] = {}
    for packet in given:
        channels.setdefault(packet.channel, []).append(packet)
    return list(heapq.merge(*channels.values(), key=_START))


def in_time_order(given: Sequence[Packet], config: Config) -> list[Packet]:
    """Split and sort the packets as a replay of files would. Packets with an unusable rate come last."""
    pieces = sorted(Traces("", list(filter(_is_timed, given))).pieces(), key=_START)
    return [*packets(pieces, _PART_SAMPLES / config.sampling_rate), *(one for one in given if not _is_timed(one))]


def _is_timed(packet: Packet) -> bool:
    """Tell whether a packet has a plausible rate.

    Other packets have no end time, and are passed on only to be counted.
    """
    return 1e-6 < packet.rate < 1e12
