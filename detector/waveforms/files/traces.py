"""Waveforms that are in memory already, such as ObsPy's traces."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from detector.core.datatypes.packet import Packet
from detector.waveforms.files.piece import Piece

_PIECE_SAMPLES = 2**17


@dataclass(frozen=True)
class Traces:
    name: str  # For messages.
    packets: Sequence[Packet]

    def __str__(self) -> str:
        return self.name

    def pieces(self) -> Iterator[Piece]:
        """Each packet counts as a file of its own. No sample is copied."""
        for whole in self.packets:
            for first in range(0, len(whole.samples), _PIECE_SAMPLES):
                part, rates = whole.part(first, first + _PIECE_SAMPLES), frozenset([(whole.channel, whole.rate)])
                yield Piece(part.start_ns, part.end_ns, rates, part.samples.nbytes, [part].copy, whole.start_ns)


def is_signal(trace: Any) -> bool:
    """A log channel's trace holds text, and has no rate."""
    return bool(trace.data.dtype.kind in "iuf" and 1e-6 < trace.stats.sampling_rate < 1e12)


def packets_of(trace: Any, number: int) -> list[Packet]:
    """The unbroken stretches of an ObsPy trace. Exploration formats name no channels, so its number may have to."""
    channel = trace.id if trace.id.strip(".") else f".CH{number:02}.."
    whole = Packet(channel, trace.stats.starttime.ns, float(trace.stats.sampling_rate), np.ma.getdata(trace.data))
    if not np.ma.is_masked(trace.data):
        return [whole]
    edges = np.flatnonzero(np.diff(~trace.data.mask, prepend=False, append=False))
    return [whole.part(start, stop) for start, stop in edges.reshape(-1, 2).tolist()]
