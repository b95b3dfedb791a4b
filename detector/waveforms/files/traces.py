"""This module lets waveforms that are already in memory, such as ObsPy's traces, be read like files."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from detector.core.datatypes.packet import Packet
from detector.waveforms.files.piece import Piece

_PIECE_SAMPLES = 2**17


@dataclass(frozen=True)
class Traces:
    """This class holds waveforms in memory, which an archive can read in place of files."""

    name: str  # Messages call the waveforms by this name.
    packets: Sequence[Packet]

    def __str__(self) -> str:
        return self.name

    def pieces(self) -> Iterator[Piece]:
        """Split the packets into the pieces in which an archive reads data, without copying samples.

        Where packets overlap, each counts as a separate file.
        """
        for whole in self.packets:
            for first in range(0, len(whole.samples), _PIECE_SAMPLES):
                part, rates = whole.part(first, first + _PIECE_SAMPLES), frozenset([(whole.channel, whole.rate)])
                yield Piece(part.start_ns, part.end_ns, rates, part.samples.nbytes, [part].copy, whole.start_ns)


def is_signal(trace: Any) -> bool:
    """Tell whether an ObsPy trace holds numbers at a plausible rate. A log channel holds text, and has no rate."""
    return bool(trace.data.dtype.kind in "iuf" and 1e-6 < trace.stats.sampling_rate < 1e12)


def trace_packets(trace: Any, number: int) -> list[Packet]:
    """Return one packet for each unmasked stretch of an ObsPy trace.

    Exploration formats name no channels, so a trace without an id is named after `number`.
    """
    channel = trace.id if trace.id.strip(".") else f".CH{number:02}.."
    whole = Packet(channel, trace.stats.starttime.ns, float(trace.stats.sampling_rate), np.ma.getdata(trace.data))
    if not np.ma.is_masked(trace.data):
        return [whole]
    edges = np.flatnonzero(np.diff(~trace.data.mask, prepend=False, append=False))
    return [whole.part(start, stop) for start, stop in edges.reshape(-1, 2).tolist()]
