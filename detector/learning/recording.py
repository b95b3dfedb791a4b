"""This module reads and conditions the learner's waveforms, from files or from a daemon's spool."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import accumulate
from typing import Protocol

import numpy as np

from detector.core.config.channels import is_chosen
from detector.core.config.schema import Config
from detector.core.datatypes.arrays import F32
from detector.core.datatypes.packet import Packet
from detector.core.datatypes.timebase import NS, Grid
from detector.learning.steps import Steps
from detector.waveforms.conditioning.conditioner import usable_rate, warm_up_ns
from detector.waveforms.conditioning.cutting import cut_windows
from detector.waveforms.files.piece import Piece

AHEAD_SAMPLES = 256  # So many samples are read beyond a stretch, for the resampler and the search for spikes.
# The ends of a read are moved by this share of a sample. No clock is off by just this much, so rounding never decides
# where a read ends.
_ODD_SHARE = 0.0137


class Recording(Protocol):
    """A recording is any source of raw packets that can be read by time."""

    def packets(self, start_ns: int, end_ns: int) -> Steps[list[Packet]]:
        """Return at least the packets that touch the span.

        Of two samples for one time, the first in the list counts.
        """

    def next_ns(self, time_ns: int) -> int | None:
        """Return the next time from `time_ns` on at which there may be data, or None if no more data follows."""


class ArchiveRecording:
    """This `Recording` reads parts of an archive's files, which must be given in the order of their start times."""

    def __init__(self, pieces: Sequence[Piece]) -> None:
        self._pieces, self._starts_ns = pieces, [piece.start_ns for piece in pieces]
        self._latest_ns = list(accumulate((piece.end_ns for piece in pieces), max))
        channels = {name for piece in pieces for name, _ in piece.rates}
        self._read = lru_cache(maxsize=4 * len(channels) + 16)(lambda number: pieces[number].read())

    def packets(self, start_ns: int, end_ns: int) -> Steps[list[Packet]]:
        numbers, found = range(bisect_right(self._latest_ns, start_ns), bisect_left(self._starts_ns, end_ns)), []
        for number in sorted(numbers, key=lambda number: self._pieces[number].file_start_ns):
            if self._pieces[number].end_ns > start_ns:
                found += self._read(number)
                yield
        return found

    def next_ns(self, time_ns: int) -> int | None:
        number = bisect_right(self._latest_ns, time_ns)
        return max(time_ns, self._starts_ns[number]) if number < len(self._pieces) else None


class Reader:
    """A reader cuts conditioned waveforms from a recording.

    The samples depend only on the span and the data, and not on how the data was divided into packets.
    """

    def __init__(self, recording: Recording, config: Config, channels: Sequence[str] | None, earliest_ns: int) -> None:
        """Prepare to read only the `channels`, if any are given, and nothing from before `earliest_ns`."""
        self._recording, self._config, self._grid = recording, config, Grid(config.sampling_rate)
        self._channels, self._earliest_ns = channels and set(channels), earliest_ns

    def next_ns(self, time_ns: int) -> int | None:
        """Return the next time from `time_ns` on at which there may be data, or None if no more data follows."""
        return self._recording.next_ns(max(time_ns, self._earliest_ns))

    def span_ns(self, first: int, stop: int) -> tuple[int, int]:
        """Return the span of raw data that is needed to condition the samples from `first` up to `stop`."""
        return self._grid.time_ns(first) - warm_up_ns(self._config), self._grid.time_ns(stop + AHEAD_SAMPLES)

    def raw(self, start_ns: int, end_ns: int) -> Steps[list[Packet]]:
        """Return the raw packets of the chosen channels and usable rates, trimmed to the span and in time order."""
        packets = yield from self._recording.packets(start_ns := max(start_ns, self._earliest_ns), end_ns)
        usable = (packet for packet in packets if usable_rate(packet.rate, self._config))
        parts = [part for packet in usable if len((part := _within(packet, start_ns, end_ns)).samples)]
        chosen = self._channels or {part.channel for part in parts if is_chosen(part.channel, self._config.channels)}
        return sorted((part for part in parts if part.channel in chosen), key=lambda part: part.start_ns)

    def traces(self, first: int, stop: int) -> Steps[dict[str, F32]]:
        """Return the conditioned samples from `first` up to `stop` of each channel that has any, with NaN in gaps."""
        parts, traces = dict[str, list[Packet]](), {}
        for part in (yield from self.raw(*self.span_ns(first, stop))):
            parts.setdefault(part.channel, []).append(part)
        for name, packets in parts.items():
            yield
            (trace,) = cut_windows(packets, self._config, [(name, first)], stop - first)
            if np.isfinite(trace).any():
                traces[name] = trace
        return traces

    def cut(self, channels: Sequence[str], first: int, stop: int) -> Steps[F32]:
        """Return the conditioned waveforms [channel, sample] from `first` up to `stop`, with NaN in gaps."""
        return stacked((yield from self.traces(first, stop)), channels, stop - first)


def stacked(traces: Mapping[str, F32], channels: Sequence[str], length: int) -> F32:
    """Arrange the traces as an array [channel, sample], in which a channel without a trace is all NaN."""
    missing = np.full(length, np.nan, np.float32)
    return np.array([traces.get(name, missing) for name in channels], np.float32).reshape(-1, length)


def _within(packet: Packet, start_ns: int, end_ns: int) -> Packet:
    bounds = (math.ceil((at_ns - packet.start_ns) * packet.rate / NS - _ODD_SHARE) for at_ns in (start_ns, end_ns))
    return packet.part(*(max(0, bound) for bound in bounds))
