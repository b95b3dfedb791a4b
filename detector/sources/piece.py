"""The unit in which an archive is read."""

from collections.abc import Callable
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
