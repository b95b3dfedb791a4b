"""This module finds and indexes waveform files, traces and data centres, and reads them as one stream of packets."""

import glob
import heapq
import itertools
import logging
import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from operator import attrgetter
from pathlib import Path

from detector.core.compute.workers import Workers
from detector.core.config.schema import ChannelsConfig, Config, RecordsConfig
from detector.core.datatypes.packet import Packet
from detector.core.datatypes.timebase import DAY_NS, NS, format_time, parse_time
from detector.core.io.errors import InputError, some
from detector.waveforms.data_centres.service import DataCentre
from detector.waveforms.files.formats import Scanner, Unreadable
from detector.waveforms.files.piece import Piece, held_spans
from detector.waveforms.files.selection import chosen_names, touching
from detector.waveforms.files.traces import Traces

log = logging.getLogger(__name__)

_SMALL_BYTES = 2**20
_CONDITIONED_SAMPLES = 2**16
_Rank = tuple[int, int]  # Overlapping stretches rank by the start of their file, and then by the order of reading.
_PART_SAMPLES = 2**15
_START = attrgetter("start_ns")


class Archive:
    """An archive is an index of recorded waveforms, divided into pieces that are decoded on demand.

    A piece is a part of a file or of a data centre's holdings, and the pieces are listed in time order.

    Only the samples around the time being read are kept in memory. A data centre is assumed to hold all of the
    requested time, and only the pieces that are read are fetched.
    """

    def __init__(
        self,
        paths: Sequence[Path | Traces | DataCentre],
        config: Config | None = None,
        span_ns: tuple[int | None, int | None] = (None, None),
    ) -> None:
        """Index the files, folders, traces and data centres in `paths`. Data outside `span_ns` may be left out."""
        self.name = some([str(path) for path in paths], 3)
        self.files: list[Path] = []  # These are the files that gave samples.
        self.recordings: set[Path] = set()  # No output may replace these waveform files, read or unread.
        pieces = list(self._scanned([path for path in paths if isinstance(path, Path)], config, span_ns))
        pieces += [piece for traces in paths if isinstance(traces, Traces) for piece in traces.pieces()]
        pieces = _as_named(pieces, config.channels) if config and pieces else pieces
        for service in (path for path in paths if isinstance(path, DataCentre)):
            # Replays of files should not wait for this import.
            from detector.waveforms.data_centres.waveforms import pieces_of

            pieces += pieces_of(service, config, span_ns)
        if not pieces:
            kind = "waveform file" if any(isinstance(path, Path) for path in paths) else "trace"
            raise InputError(f"{self.name}: no {kind} with samples")
        self.pieces = sorted(pieces, key=lambda piece: piece.start_ns)
        self.rates = frozenset().union(*(piece.rates for piece in pieces))
        self.channels = sorted({channel for channel, _ in self.rates})
        self.start_ns = self.pieces[0].start_ns
        self.end_ns = max(piece.end_ns for piece in pieces)
        self.spans = held_spans(self.pieces)
        self.held_ns = self.spans.total_ns

    def _scanned(
        self, paths: Sequence[Path], config: Config | None, span_ns: tuple[int | None, int | None]
    ) -> Iterator[Piece]:
        scan = Scanner(config.records if config else RecordsConfig.model_validate({}))
        named, files = set(paths), list(_files_in(paths))
        self.recordings |= {path for path in files if _lies_outside(path, span_ns)}
        for path in [path for path in files if path not in self.recordings] or files[:1]:
            try:
                pieces, cause = scan(path, named=path in named), "holds no samples"
            except Unreadable as error:
                if len(files) == 1 and path in named:
                    raise InputError(f"{path}: {error}") from None
                pieces, cause = [], str(error)
                self.recordings |= {path} if error.is_recording else set()
            if pieces:
                self.files.append(path)
                self.recordings.add(path)
                start_ns = min(piece.start_ns for piece in pieces)
                yield from (replace(piece, file_start_ns=start_ns) for piece in pieces)
            else:
                log.warning("%s: skipped: %s", path, cause)

    def describe_span(self) -> str:
        return f"{format_time(self.start_ns)} to {format_time(self.end_ns)}"

    def holds(self, starts_ns: Sequence[int], length_ns: int = 0) -> list[bool]:
        """Tell for each start time whether the archive has any data from then until `length_ns` later."""
        return [self.spans.touches(start_ns, start_ns + length_ns + 1) for start_ns in starts_ns]

    def check_holds(self, starts_ns: Sequence[int], length_ns: int, what: str) -> None:
        """Warn if some of the spans of `length_ns` from these starts have no data, and raise InputError if none has.

        `what` is a plural noun that names the spans in the message.
        """
        if lacking := self.holds(starts_ns, length_ns).count(False):
            message = f"{self.name}: lacks {lacking} of the {len(starts_ns)} {what}; it spans {self.describe_span()}"
            if lacking == len(starts_ns):
                raise InputError(message)
            log.warning("%s", message)

    def select(self, spans_ns: Iterable[tuple[int, int]], channels: Collection[str]) -> list[Piece]:
        """Return the parts of the archive's files that hold any of the channels and overlap any of the spans."""
        return touching(self.pieces, spans_ns, channels)


def packets(
    pieces: Iterable[Piece],
    packet_seconds: float,
    on_read: Callable[[int], object] = lambda size_bytes: None,
    workers: Workers | None = None,
) -> Iterator[Packet]:
    """Decode time-ordered pieces of files, and yield packets of at most `packet_seconds` in the order of their starts.

    A stretch of samples that overlaps an earlier stretch of the same channel waits until the earlier stretch ends.
    Otherwise the two would alternate packet by packet, and the packets' size would decide which samples are used. Among
    waiting stretches, the stretch whose file starts first goes next. `on_read` is called with each piece's size in
    bytes.
    """
    # Each entry is a stretch's next due time, its rank, the number of samples sent, and the stretch.
    waiting: list[tuple[int, _Rank, int, Packet]] = []
    order = itertools.count()
    taken_ns: dict[str, tuple[int, _Rank]] = {}  # This holds the end and the rank of each channel's current stretch.
    sent_ns: dict[str, int] = {}
    # Packets end at whole steps from this time, so that the next packets of all channels start together.
    origin_ns: int | None = None

    def release(before_ns: float) -> Iterator[Packet]:
        while waiting and waiting[0][0] < before_ns:
            due_ns, rank, sent, whole = heapq.heappop(waiting)
            end_ns, owner = taken_ns.get(whole.channel, (due_ns, rank))
            # A stretch that is wholly overlapped is sent at once, to be counted as overlap and not pile up here.
            lost = whole.end_ns <= sent_ns.get(whole.channel, whole.start_ns)
            if owner != rank and due_ns < end_ns and not lost:
                # Wait one sample longer, so that the current stretch's continuation is queued despite any jitter.
                heapq.heappush(waiting, (end_ns + round(NS / whole.rate), rank, sent, whole))
                continue
            size = max(1, round(packet_seconds * whole.rate))
            stop = sent + size - (sent + round((whole.start_ns - (origin_ns or 0)) * whole.rate / NS)) % size
            yield (packet := whole.part(sent, stop))
            if not lost:
                taken_ns[whole.channel] = whole.end_ns, rank
                sent_ns[whole.channel] = max(packet.end_ns, sent_ns.get(whole.channel, packet.end_ns))
            if stop < len(whole.samples):
                heapq.heappush(waiting, (max(due_ns, packet.end_ns), rank, stop, whole))

    for piece, content in _decoded(pieces, workers or Workers(1)):
        origin_ns = piece.start_ns if origin_ns is None else origin_ns
        yield from release(piece.start_ns)
        for packet in content():
            heapq.heappush(waiting, (packet.start_ns, (piece.file_start_ns, next(order)), 0, packet))
        on_read(piece.size_bytes)
    yield from release(float("inf"))


def packets_of(pieces: Iterable[Piece], config: Config) -> Iterator[Packet]:
    """Decode time-ordered pieces of files into time-ordered packets, sized for conditioning one channel at a time."""
    return packets(pieces, _CONDITIONED_SAMPLES / config.sampling_rate)


def _decoded(pieces: Iterable[Piece], workers: Workers) -> Iterator[tuple[Piece, Callable[[], list[Packet]]]]:
    """Yield each piece of a file with a function that returns the piece's packets.

    Small pieces are read ahead on all threads.
    """
    for small, run in itertools.groupby(pieces, lambda piece: piece.size_bytes <= _SMALL_BYTES):
        if not small:
            yield from ((piece, piece.read) for piece in run)
        while batch := list(itertools.islice(run, 4 * workers.threads)):
            contents = workers.map(lambda one, batch=batch: batch[one.start].read(), len(batch), 1)  # type: ignore[misc]
            yield from ((piece, content.copy) for piece, content in zip(batch, contents, strict=True))


def _as_named(pieces: list[Piece], config: ChannelsConfig) -> list[Piece]:
    """Return the pieces of files with channels renamed, and without the channels that the configuration omits."""
    channels = {channel for piece in pieces for channel, _ in piece.rates}
    names = chosen_names(channels, config)
    if names == {channel: channel for channel in channels}:
        return pieces
    chosen = ((piece, frozenset((names[old], rate) for old, rate in piece.rates if old in names)) for piece in pieces)
    return [replace(piece, rates=rates, read=partial(_read_as, piece.read, names)) for piece, rates in chosen if rates]


def _read_as(read: Callable[[], list[Packet]], names: dict[str, str]) -> list[Packet]:
    return [replace(packet, channel=names[packet.channel]) for packet in read() if packet.channel in names]


def _natural_sort_key(path: Path) -> list[str]:
    """Return a key that sorts the numbers in a path by value, so that part2 comes before part10."""
    return [part.zfill(30) if part.isdigit() else part for part in re.split(r"(\d+)", str(path))]


def _files_in(paths: Sequence[Path]) -> Iterator[Path]:
    """Yield each file that the paths name once, expanding glob patterns and following subfolders and symlinks."""
    seen: set[Path] = set()
    stack = [found for path in paths for found in _expanded(path)][::-1]
    while stack:
        path = stack.pop()
        if (real := Path(os.path.realpath(path))) in seen:
            continue
        seen.add(real)
        if os.path.isdir(path):
            try:
                stack += sorted(path.iterdir(), key=_natural_sort_key, reverse=True)
            except OSError as error:
                raise InputError(f"{path}: cannot be read: {error.strerror}") from None
        elif os.path.isfile(path) or (path in paths and not os.path.exists(path)):
            yield path
        else:
            log.warning("%s: skipped: not a regular file", path)


def _expanded(path: Path) -> list[Path]:
    if os.path.lexists(path) or not re.search(r"[*?[]", str(path)):
        return [path]
    if not (found := sorted(map(Path, glob.glob(str(path), recursive=True)), key=_natural_sort_key)):
        raise InputError(f"{path}: no file matches this pattern")
    return found


def _lies_outside(path: Path, span_ns: tuple[int | None, int | None]) -> bool:
    """Tell from the name whether a day file of an SDS archive lies well outside the span, and need not be opened."""
    if not (named := re.fullmatch(r".+\.[A-Z]\.(19\d\d|20\d\d)\.(\d{3})", path.name)):
        return False
    day_ns, (start_ns, end_ns) = parse_time(f"{named[1]}-01-01") + (int(named[2]) - 1) * DAY_NS, span_ns
    return (start_ns is not None and day_ns + 2 * DAY_NS < start_ns) or (
        end_ns is not None and day_ns - DAY_NS > end_ns
    )


def interleaved(given: Sequence[Packet], config: Config) -> list[Packet]:
    """Merge the packets of all channels by their start times.

    Short packets are treated as a live stream, so each channel's packets keep their order. If any packet lasts over
    `max_latency` or 32,768 samples, all packets are split and sorted as the contents of files would be.
    """
    seconds = min(config.latency_seconds, _PART_SAMPLES / config.sampling_rate)
    if any(_is_timed(packet) and len(packet.samples) > seconds * packet.rate for packet in given):
        return in_time_order(given, config)
    channels: dict[str, list[Packet]] = {}
    for packet in given:
        channels.setdefault(packet.channel, []).append(packet)
    return list(heapq.merge(*channels.values(), key=_START))


def in_time_order(given: Sequence[Packet], config: Config) -> list[Packet]:
    """Split and sort the packets as a replay of files would. Packets with an unusable rate come last."""
    pieces = sorted(Traces("", list(filter(_is_timed, given))).pieces(), key=_START)
    return [*packets(pieces, _PART_SAMPLES / config.sampling_rate), *(one for one in given if not _is_timed(one))]


def _is_timed(packet: Packet) -> bool:
    """Tell whether a packet has a plausible rate.

    Other packets have no end time, and are passed on only to be counted.
    """
    return 1e-6 < packet.rate < 1e12
