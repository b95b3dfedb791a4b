"""Samples that cannot be searched, taken out of the packets before they reach the spool.

A *blank* is a run of samples that are NaN, infinite or absurdly large, or that hold one value, as a dead channel does.
The search would treat it as a gap. Keeping it out of the spool makes it a gap for the whole daemon: the time becomes a
hole, the channel does not count as live, and the true samples can still take its place.
"""

import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from detector.core.config.schema import Config
from detector.core.datatypes.arrays import F64, I64, Bool
from detector.core.datatypes.packet import Packet
from detector.core.datatypes.timebase import NS
from detector.waveforms.conditioning.conditioner import LONGEST_BRIDGED_GAP, is_real
from detector.waveforms.conditioning.glitches import LONGEST_PLATEAU, SHORTEST_FILL, SHORTEST_HELD_FILL, GlitchScreen

_CONTEXT_SAMPLES = 3 * (LONGEST_PLATEAU + 1)  # Room for a plateau, and for the steps that a leap is measured against.
_MOST_STREAMS = 4  # Of one channel, such as its live data, a backlog, and their copies from a second server.
_MOST_BLANKS = 16  # A packet with more of them loses the samples between them too, where no window would fit.


class SplitSamples(NamedTuple):
    real: list[Packet]
    not_finite: list[Packet]
    fill: list[Packet]


@dataclass(eq=False)
class _Stream:
    """Packets of one channel that follow each other."""

    due_ns: int
    recent: F64 = field(default_factory=lambda: np.empty(0))
    held: list[Packet] = field(default_factory=list)  # The last few samples, which are equal and may begin a fill.


class BlankFilter:
    """Tells fill from real samples by the glitch screen's rules, also where a fill runs through many short packets."""

    def __init__(self) -> None:
        self._streams: dict[str, list[_Stream]] = {}
        self._holding: dict[_Stream, float] = {}  # With the monotonic time of each one's last packet.

    def split(self, packet: Packet, config: Config, now: float = 0.0) -> SplitSamples:
        """The packet's parts, and those of earlier packets that it decides. A few samples at its end may be held."""
        result = SplitSamples([], [], [])
        values, not_finite = _values(packet)
        fill, undecided = np.zeros(len(values), bool), 0
        if config.repair:
            stream = self._stream_of(packet, result)
            values, held = np.concatenate([stream.recent, values]), sum(len(part.samples) for part in stream.held)
            stream.due_ns, stream.recent, first = packet.end_ns, values[-_CONTEXT_SAMPLES:].copy(), len(stream.recent)
            fill, undecided = _fill(values)
            if held and undecided <= len(packet.samples):
                (result.fill if fill[first - 1] else result.real).extend(self._release_stream(stream))
            fill, undecided = fill[first:], min(undecided, len(packet.samples))
            if undecided:
                stream.held.append(packet.part(len(fill) - undecided, len(fill)))
                self._holding[stream] = now
        _divide(packet, not_finite, fill, len(fill) - undecided, config, result)
        return result

    def release(self, before: float = math.inf) -> list[Packet]:
        """Give up waiting on the streams whose last packet came by that time. Their held samples count as real."""
        return [
            part for stream, at in list(self._holding.items()) if at <= before for part in self._release_stream(stream)
        ]

    def _release_stream(self, stream: _Stream) -> list[Packet]:
        held, stream.held = stream.held, []
        self._holding.pop(stream, None)
        return held

    def _stream_of(self, packet: Packet, result: SplitSamples) -> _Stream:
        streams = self._streams.setdefault(packet.channel, [])
        gaps = ((one, (packet.start_ns - one.due_ns) * packet.rate / NS) for one in streams)
        if stream := next((one for one, gap in gaps if -0.5 <= gap < LONGEST_BRIDGED_GAP + 0.5), None):
            streams.remove(stream)
        elif len(streams) == _MOST_STREAMS:
            result.real.extend(self._release_stream(streams.pop(0)))
        streams.append(stream := stream or _Stream(packet.start_ns))
        return stream


def without_blanks(packets: list[Packet], config: Config) -> list[Packet]:
    """The real parts of a finished recording."""
    blanks = BlankFilter()
    return [part for packet in packets for part in blanks.split(packet, config).real] + blanks.release()


def _values(packet: Packet) -> tuple[F64, Bool]:
    """The samples with NaN for any that is not real, and which of those the conditioner would not bridge."""
    with np.errstate(invalid="ignore"):  # A signalling NaN is as missing as a quiet one.
        values = packet.samples.astype(np.float64)
    if packet.samples.dtype.kind != "f":
        return values, np.zeros(len(values), bool)
    if (missing := ~is_real(values)).any():
        values[missing], lengths = np.nan, _run_lengths(missing)
        is_short = lengths <= LONGEST_BRIDGED_GAP
        is_short[[0, -1]] = False  # A run at either end may go on in another packet.
        missing &= ~np.repeat(is_short, lengths)
    return values, missing


def _fill(values: F64) -> tuple[Bool, int]:
    """Which samples are fill, and how many at the end may yet turn out to be."""
    repeats = values[1:] == values[:-1]
    if not (repeats[1:] & repeats[:-1]).any():
        return np.zeros(len(values), bool), 0
    # The screen may take the first sample of a fill for real. Here it goes too, so that the true sample can replace it.
    lengths, screened = _run_lengths(values), GlitchScreen()(values.copy(), last=True).samples
    is_fill = np.isnan(screened[np.cumsum(lengths) - 1]) & (lengths >= SHORTEST_FILL)
    # A stream may begin near the end of a fill, as when a server resumes, and then shows too little of it.
    is_fill[0] |= lengths[0] >= (SHORTEST_FILL if values[0] == 0 else SHORTEST_HELD_FILL)
    return np.repeat(is_fill, lengths), int(lengths[-1]) if lengths[-1] >= SHORTEST_FILL and not is_fill[-1] else 0


def _run_lengths(values: F64 | Bool) -> I64:
    return np.diff(np.flatnonzero(values[1:] != values[:-1]), prepend=-1, append=len(values) - 1)


def _divide(packet: Packet, not_finite: Bool, fill: Bool, stop: int, config: Config, result: SplitSamples) -> None:
    """Add the packet's samples up to `stop` to `result`."""
    if not (blank := (not_finite | fill)[:stop]).any():
        result.real.extend([packet.part(0, stop)] if stop else [])
        return
    lengths = _run_lengths(blank)
    if len(lengths) > 2 * _MOST_BLANKS:
        is_short = lengths < config.template.length * packet.rate
        is_short[[0, -1]] = False
        blank |= np.repeat(is_short, lengths)
        lengths = _run_lengths(blank)
    for start, end in pairwise([0, *np.cumsum(lengths).tolist()]):
        parts = result.real if not blank[start] else result.not_finite if not_finite[start] else result.fill
        parts.append(packet.part(start, end))
