"""Waveform files as one stream of packets in time order."""

import heapq
import itertools
import logging
import os
from bisect import bisect_left
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from pathlib import Path

from detector.errors import InputError, some
from detector.files import open_input
from detector.packet import Packet
from detector.sources import mseed, sac
from detector.sources.piece import Piece, held_spans
from detector.timebase import format_time

log = logging.getLogger(__name__)


class Archive:
    """Holds an index of the files. Of their samples it holds only those around the time being read."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self.name = some([str(path) for path in paths], 3)
        named = set(paths)
        scanned = {path: _scan(path, path in named) for path in _files(paths)}
        self.files = [path for path, pieces in scanned.items() if pieces]
        pieces = [piece for pieces in scanned.values() for piece in pieces]
        if not pieces:
            raise InputError(f"{self.name}: no miniSEED or SAC file with samples")
        self.pieces = sorted(pieces, key=lambda piece: piece.start_ns)
        self.rates = frozenset().union(*(piece.rates for piece in pieces))
        self.channels = sorted({channel for channel, _ in self.rates})
        self.start_ns = self.pieces[0].start_ns
        self.end_ns = max(piece.end_ns for piece in pieces)
        self.held_ns = sum(end - start for start, end in held_spans(self.pieces))

    def describe_span(self) -> str:
        return f"{format_time(self.start_ns)} to {format_time(self.end_ns)}"

    def select(self, spans_ns: Iterable[tuple[int, int]], channels: Collection[str]) -> list[Piece]:
        """The pieces that hold any of the channels and touch any of the (start, end) spans."""
        spans = sorted(spans_ns)
        starts = [start for start, _ in spans]
        latest_end = list(itertools.accumulate((end for _, end in spans), max))
        wanted = set(channels)
        return [
            piece
            for piece in self.pieces
            if (begun := bisect_left(starts, piece.end_ns))
            and latest_end[begun - 1] > piece.start_ns
            and any(channel in wanted for channel, _ in piece.rates)
        ]


def packets(
    pieces: Iterable[Piece],
    packet_seconds: float,
    on_read: Callable[[int], object] = lambda size_bytes: None,
) -> Iterator[Packet]:
    """The samples of time-ordered pieces, in packets of at most `packet_seconds`, ordered by their start.

    A stretch that overlaps an earlier one of its channel waits for that one's end. Otherwise the two would take
    turns packet by packet, and the packets' size would decide which samples win.
    """
    waiting: list[tuple[int, int, int, Packet]] = []  # (when it is next due, order of reading, samples sent, itself)
    order = itertools.count()
    taken_ns: dict[str, tuple[int, int]] = {}  # The (end, order) of the stretch that each channel is in.

    def release(before_ns: float) -> Iterator[Packet]:
        while waiting and waiting[0][0] < before_ns:
            due_ns, rank, sent, whole = heapq.heappop(waiting)
            end_ns, owner = taken_ns.get(whole.channel, (due_ns, rank))
            if owner != rank and due_ns < end_ns:
                heapq.heappush(waiting, (end_ns, rank, sent, whole))
                continue
            taken_ns[whole.channel] = whole.end_ns, rank
            stop = sent + max(1, round(packet_seconds * whole.rate))
            yield whole.part(sent, stop)
            if stop < len(whole.samples):
                heapq.heappush(waiting, (max(due_ns, whole.part(stop, stop).start_ns), rank, stop, whole))

    for piece in pieces:
        yield from release(piece.start_ns)
        for packet in piece.read():
            heapq.heappush(waiting, (packet.start_ns, next(order), 0, packet))
        on_read(piece.size_bytes)
    yield from release(float("inf"))


def _files(paths: Sequence[Path]) -> Iterator[Path]:
    """Each file once, folders searched in depth and through links."""
    seen: set[Path] = set()
    stack = list(reversed(paths))
    while stack:
        path = stack.pop()
        if (real := Path(os.path.realpath(path))) in seen:
            continue
        seen.add(real)
        if os.path.isdir(path):
            try:
                stack += sorted(path.iterdir(), reverse=True)
            except OSError as error:
                raise InputError(f"{path}: cannot be read: {error.strerror}") from None
        elif os.path.isfile(path) or (path in paths and not os.path.exists(path)):
            yield path
        else:
            log.warning("%s: skipped: not a regular file", path)


def _scan(path: Path, named: bool) -> list[Piece]:
    with open_input(path) as file:
        start = file.read(sac.HEADER_BYTES)
    if mseed.recognises(start):
        pieces = list(mseed.scan(path))
    elif sac.recognises(start):
        pieces = list(sac.scan(path))
    elif named and start:
        raise InputError(f"{path}: neither miniSEED nor binary SAC")
    else:
        log.warning("%s: skipped: %s", path, "neither miniSEED nor binary SAC" if start else "empty")
        return []
    if not pieces:
        log.warning("%s: skipped: holds no samples", path)
    return pieces
