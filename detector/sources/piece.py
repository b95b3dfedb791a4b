"""The unit in which an archive is read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from detector.packet import Packet
from detector.timebase import merged_spans


@dataclass(frozen=True, slots=True)
class Piece:
    """A part of a file that is small enough to decode at once."""

    start_ns: int
    end_ns: int
    rates: frozenset[tuple[str, float]]  # (channel, rate) of all that it holds.
    size_bytes: int
    read: Callable[[], list[Packet]]
    file_start_ns: int = 0


def whole_piece(read: Callable[[], list[Packet]], size_bytes: int) -> list[Piece]:
    """For a file that can only be read whole: one piece, or none if it holds no samples."""
    if not (packets := [packet for packet in read() if len(packet.samples)]):
        return []
    span = min(packet.start_ns for packet in packets), max(packet.end_ns for packet in packets)
    return [Piece(*span, frozenset((packet.channel, packet.rate) for packet in packets), size_bytes, read)]


def held_spans(pieces: Sequence[Piece]) -> list[tuple[int, int]]:
    """The (start, end) spans in which the pieces hold data."""
    return merged_spans((piece.start_ns, piece.end_ns) for piece in pieces)
