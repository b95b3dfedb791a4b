"""This module defines the piece, which is the unit in which an archive is indexed and decoded."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from detector.core.datatypes.packet import Packet
from detector.core.datatypes.spans import Spans


class Line(NamedTuple):
    """A line names a span of time on one channel, like one line of a bulk request to a data centre."""

    channel: str
    start_ns: int
    end_ns: int

    @property
    def length_ns(self) -> int:
        return self.end_ns - self.start_ns


class Remote(Protocol):
    """A remote source, such as a data centre, must download its data, and so is asked only for what is needed."""

    def piece(self, lines: Sequence[Line]) -> "Piece": ...

    def fetch(self, lines: Iterable[Line]) -> None: ...

    def held(self, lines: Iterable[Line]) -> Spans:
        """Return the times with data in and around these channels' time spans, which must have been fetched."""


@dataclass(frozen=True, slots=True)
class Piece:
    """A piece is a part of a file, or of a data centre's holdings, that is small enough to decode at once."""

    start_ns: int
    end_ns: int
    rates: frozenset[tuple[str, float]]  # This lists every pair of a channel and a rate in the piece.
    size_bytes: int
    read: Callable[[], list[Packet]]
    file_start_ns: int = 0
    remote: Remote | None = None
    lines: Sequence[Line] = ()  # A remote piece may have been narrowed down to these channels and times.

    def all_lines(self) -> Sequence[Line]:
        """Return the channels and time spans that this piece reads: by default, its whole span on every channel."""
        return self.lines or [Line(channel, self.start_ns, self.end_ns) for channel in sorted(dict(self.rates))]


def whole_piece(read: Callable[[], list[Packet]], size_bytes: int) -> list[Piece]:
    """Index a file that can only be read whole as a single `Piece`. The list is empty if the file has no samples."""
    if not (packets := [packet for packet in read() if len(packet.samples)]):
        return []
    span = min(packet.start_ns for packet in packets), max(packet.end_ns for packet in packets)
    return [Piece(*span, frozenset((packet.channel, packet.rate) for packet in packets), size_bytes, read)]


def held_spans(pieces: Sequence[Piece]) -> Spans:
    """Return the times that these pieces of files or of a data centre's holdings cover."""
    return Spans((piece.start_ns, piece.end_ns) for piece in pieces)
