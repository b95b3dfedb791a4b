"""The unit in which an archive is read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from detector.packet import Packet


@dataclass(frozen=True, slots=True)
class Piece:
    """A part of a file that is small enough to decode at once."""

    start_ns: int
    end_ns: int
    rates: frozenset[tuple[str, float]]  # (channel, rate) of all that it holds.
    size_bytes: int
    read: Callable[[], list[Packet]]


def held_spans(pieces: Sequence[Piece]) -> list[tuple[int, int]]:
    """The (start, end) spans in which time-ordered pieces hold data."""
    spans: list[tuple[int, int]] = []
    for piece in pieces:
        start, end = spans.pop() if spans and piece.start_ns <= spans[-1][1] else (piece.start_ns, piece.end_ns)
        spans.append((start, max(end, piece.end_ns)))
    return spans
