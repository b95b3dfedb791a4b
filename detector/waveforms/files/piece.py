"""The unit in which an archive is read."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from detector.core.datatypes.packet import Packet
from detector.core.datatypes.spans import Spans


class Line(NamedTuple):
    """A stretch of one channel, as in a request to a data centre."""

    channel: str
    start_ns: int
    end_ns: int

    @property
    def length_ns(self) -> int:
        return self.end_ns - self.start_ns


class Remote(Protocol):
    """Data that must be fetched, and so is worth narrowing down to what is needed."""

    def piece(self, lines: Sequence[Line]) -> "Piece": ...

    def fetch(self, lines: Iterable[Line]) -> None: ...

    def held(self, lines: Iterable[Line]) -> Spans:
        """The spans around lines that were fetched, in which there is data."""


@dataclass(frozen=True, slots=True)
class Piece:
    """A part of a file, or of a data centre's holdings, that is small enough to decode at once."""

    start_ns: int
    end_ns: int
    rates: frozenset[tuple[str, float]]  # (channel, rate) of all that it holds.
    size_bytes: int
    read: Callable[[], list[Packet]]
    file_start_ns: int = 0
    remote: Remote | None = None
    lines: Sequence[Line] = ()  # What a remote piece has been narrowed down to.

    def all_lines(self) -> Sequence[Line]:
        return self.lines or [Line(channel, self.start_ns, self.end_ns) for channel in sorted(dict(self.rates))]


def whole_piece(read: Callable[[], list[Packet]], size_bytes: int) -> list[Piece]:
    """For a file that can only be read whole: one piece, or none if it holds no samples."""
    if not (packets := [packet for packet in read() if len(packet.samples)]):
        return []
    span = min(packet.start_ns for packet in packets), max(packet.end_ns for packet in packets)
    return [Piece(*span, frozenset((packet.channel, packet.rate) for packet in packets), size_bytes, read)]


def held_spans(pieces: Sequence[Piece]) -> Spans:
    """The spans in which the pieces hold data."""
    return Spans((piece.start_ns, piece.end_ns) for piece in pieces)
