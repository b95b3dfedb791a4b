"""This module takes the samples that cannot be searched out of the packets, before the packets reach the spool.

A *blank* is a run of samples that are NaN, infinite or absurdly large, or a run of *fill*, which holds one value as a
dead channel does. The search would treat a blank as a gap. Keeping blanks out of the spool makes them gaps for the
whole daemon: the time becomes a hole, the channel does not count as live, and the true samples can still come.
"""

import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from detector.core.config.schema import Config
from detector.core.datatypes.arrays import F64, I64, Bool
from detector.core.datatypes.packet import Packet
from detector.core.datatypes.spans import Coverage
from detector.core.datatypes.timebase import NS
from detector.waveforms.conditioning.conditioner import LONGEST_BRIDGED_GAP, is_real
from detector.waveforms.conditioning.glitches import LONGEST_PLATEAU, SHORTEST_FILL, SHORTEST_HELD_FILL, GlitchScreen

# The context holds a plateau of equal samples, and the earlier steps with which the leap onto the plateau is compared.
_CONTEXT_SAMPLES = 3 * (LONGEST_PLATEAU + 1)
# A channel may have several streams, such as live data, a backlog, and their copies from a second server.
_MOST_STREAMS = 4
# A packet with more blanks than this also loses the pieces between them that are shorter than a window.
_MOST_BLANKS = 16
# So many fills of one channel are remembered apart. Earlier ones are remembered as one.
_MOST_FILLS = 256


class SplitSamples(NamedTuple):
    """These are the parts of packets, sorted into real samples, non-finite samples, and constant gap fill."""

    real: list[Packet]
    not_finite: list[Packet]
    fill: list[Packet]


@dataclass(eq=False)
class _Stream:
    """A stream is a sequence of packets of one channel, of which each begins where the one before ended."""

    due_ns: int
    # A server that resumes can begin in the middle of a fill. That is possible where a fill has been seen, and in a
    # channel's first stream, since an earlier process may have seen one there.
    may_begin_in_fill: bool
    recent: F64 = field(default_factory=lambda: np.empty(0))
    # These last few samples are equal, and may be the beginning of a fill.
    held: list[Packet] = field(default_factory=list)


class BlankFilter:
    """A blank filter separates real samples from *blanks*, which are runs of NaN or of one constant value.

    A constant run ("fill") is recognised even if it spans many short packets. The rules are those of `GlitchScreen`,
    which the search applies too.
    """

    def __init__(self) -> None:
        self._streams: dict[str, list[_Stream]] = {}
        # These streams hold samples back. Each value is the monotonic time of the stream's last packet.
        self._holding: dict[_Stream, float] = {}
        self._fills = Coverage()

    def split(self, packet: Packet, config: Config, now: float = 0.0) -> SplitSamples:
        """Split the packet into real samples, non-finite samples, and constant runs that fill a gap.

        `now` is in monotonic seconds. Equal samples at the packet's end are held back until a later packet shows
        whether they belong to such a run. The result includes the held samples of earlier packets about which this
        packet decides.
        """
        result = SplitSamples([], [], [])
        values, not_finite = _values(packet)
        fill, undecided = np.zeros(len(values), bool), 0
        if config.repair:
            stream = self._stream_of(packet, result)
            values, held = np.concatenate([stream.recent, values]), sum(len(part.samples) for part in stream.held)
            stream.due_ns, stream.recent, first = packet.end_ns, values[-_CONTEXT_SAMPLES:].copy(), len(stream.recent)
            fill, undecided = _fill(values, stream.may_begin_in_fill)
            if held and undecided <= len(packet.samples):
                (result.fill if fill[first - 1] else result.real).extend(self._release_stream(stream))
            fill, undecided = fill[first:], min(undecided, len(packet.samples))
            if undecided:
                stream.held.append(packet.part(len(fill) - undecided, len(fill)))
                self._holding[stream] = now
        _divide(packet, not_finite, fill, len(fill) - undecided, config, result)
        for part in result.fill:
            self._fills.add(part.channel, *part.span_ns)
            self._fills[part.channel].coarsen(_MOST_FILLS)
        return result

    def release(self, before: float = math.inf) -> list[Packet]:
        """Stop holding back equal samples that might have begun a constant run, and return them as real data.

        Only the streams whose last packet came by the monotonic time `before` are released.
        """
        return [
            part for stream, at in list(self._holding.items()) if at <= before for part in self._release_stream(stream)
        ]

    def _release_stream(self, stream: _Stream) -> list[Packet]:
        held, stream.held = stream.held, []
        self._holding.pop(stream, None)
        return held

    def _stream_of(self, packet: Packet, result: SplitSamples) -> _Stream:
        is_first, streams = packet.channel not in self._streams, self._streams.setdefault(packet.channel, [])
        gaps = ((one, (packet.start_ns - one.due_ns) * packet.rate / NS) for one in streams)
        if stream := next((one for one, gap in gaps if -0.5 <= gap < LONGEST_BRIDGED_GAP + 0.5), None):
            streams.remove(stream)
        elif len(streams) == _MOST_STREAMS:
            result.real.extend(self._release_stream(streams.pop(0)))
        streams.append(
            stream := stream or _Stream(packet.start_ns, is_first or packet.start_ns in self._fills[packet.channel])
        )
        return stream


def without_blanks(packets: list[Packet], config: Config) -> list[Packet]:
    """Return a finished recording's packets without runs of non-finite samples and without constant gap fill."""
    blanks = BlankFilter()
    return [part for packet in packets for part in blanks.split(packet, config).real] + blanks.release()


def _values(packet: Packet) -> tuple[F64, Bool]:
    """Return the samples with unusable values set to NaN, and a mask of the NaNs that cannot be interpolated over."""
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


def _fill(values: F64, may_begin_in_fill: bool) -> tuple[Bool, int]:
    """Return a mask of the constant runs that fill gaps, and the number of final samples that may begin such a run."""
    repeats = values[1:] == values[:-1]
    if not (repeats[1:] & repeats[:-1]).any():
        return np.zeros(len(values), bool), 0
    screened = GlitchScreen()(values.copy(), last=True)
    first, last = _run_lengths(values[:_CONTEXT_SAMPLES])[0], int(_run_lengths(values[-_CONTEXT_SAMPLES:])[-1])
    fill = np.zeros(len(values), bool)
    if screened.filled:
        # The screen may take the first sample of a fill for real. Here that sample is removed too, so that the true
        # sample can replace it.
        lengths = _run_lengths(values)
        fill = np.repeat(np.isnan(screened.samples[np.cumsum(lengths) - 1]) & (lengths >= SHORTEST_FILL), lengths)
    if may_begin_in_fill and first >= (SHORTEST_FILL if values[0] == 0 else SHORTEST_HELD_FILL):
        fill[:first] = True  # The end of a fill can be too short for the screen's rules.
    return fill, last if last >= SHORTEST_FILL and not fill[-1] else 0


def _run_lengths(values: F64 | Bool) -> I64:
    return np.diff(np.flatnonzero(values[1:] != values[:-1]), prepend=-1, append=len(values) - 1)


def _divide(packet: Packet, not_finite: Bool, fill: Bool, stop: int, config: Config, result: SplitSamples) -> None:
    """Sort the packet's first `stop` samples into `result` as runs of real, non-finite and constant samples."""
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
