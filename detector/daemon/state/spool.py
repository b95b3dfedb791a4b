"""This module holds the spool, the daemon's copy of the recent raw data, which can be read by time."""

import errno
import logging
import math
import shutil
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from detector.core.datatypes.packet import Packet, joined
from detector.core.datatypes.spans import Coverage, Spans
from detector.core.datatypes.timebase import LIMIT_NS, compact_time
from detector.daemon.state.segment import FOLDER, SUMMARIES, Segment, cut
from detector.waveforms.files import mseed

log = logging.getLogger(__name__)

_SEGMENT_BYTES, _SEGMENT_SECONDS = 2**21, 3600.0
_LEAST_SEGMENTS = 16  # Whole files are deleted to keep the bounds, so a file gets at most this fraction.
_MEMORY_BYTES = 2**28
_FREE_BYTES, _FREE_SHARE = 2**27, 0.05  # The spool leaves the smaller of these two amounts free on the disk.
_RETRY_SECONDS = 5.0
_IN_MEMORY = 0  # This stands in place of a miniSEED version for a segment that has no file.


class Bounds(NamedTuple):
    """These are the limits of the spool's files: the greatest age in seconds, and the greatest total size."""

    seconds: float
    size_bytes: int


class NewSamples(NamedTuple):
    """These are the samples that were added to the spool, and the times that the samples cover."""

    packets: list[Packet]  # The packets lack the samples that the spool had already.
    coverage: Coverage


class Spool:
    """The spool keeps the packets that have arrived in miniSEED files, and holds no sample twice.

    The data of the times in `needed` stays in memory too, so that a search goes on without a disk, or with a full one.
    """

    def __init__(self, state: Path | None = None, bounds: Bounds | None = None) -> None:
        """Open the spool of a state folder, or an empty spool in memory if `state` is None.

        Without `bounds`, the spool neither writes nor deletes anything in the state folder.
        """
        self.received = Coverage()
        self.needed = Spans([(-LIMIT_NS, LIMIT_NS)])
        self.errors = self.damaged_bytes = 0
        self._state, self._bounds = state, bounds
        self._segments: list[Segment] = []
        # One segment is open for each miniSEED version, as few tools read a file that mixes versions.
        self._open: dict[int, Segment] = {}
        self._failed_at = -math.inf
        for path in sorted((state / FOLDER).glob("*.mseed")) if state else ():
            try:
                self._segments.append(segment := Segment.found(path))
            except OSError as error:
                log.warning("%s: cannot be read, so its data is missing: %s", path, error.strerror)
                continue
            self.received |= segment.coverage
            self.damaged_bytes += segment.damaged_bytes
            if bounds:
                segment.finish()

    @property
    def size_bytes(self) -> int:
        return sum(segment.size_bytes for segment in self._segments)

    def add(self, packets: Iterable[Packet]) -> NewSamples:
        """Store the packets, and return the samples that were new. Of two samples for one time, the first is kept."""
        taken, groups = NewSamples([], Coverage()), dict[int, tuple[NewSamples, list[bytes]]]()
        writes = self._bounds and time.monotonic() - self._failed_at >= _RETRY_SECONDS
        for part in (part for packet in packets for part in self._new_parts(packet)):
            version, content = _encoded(part) if writes else (_IN_MEMORY, b"")
            group, contents = groups.setdefault(version, (NewSamples([], Coverage()), []))
            for span in Spans([part.span_ns]) - self.received[part.channel]:
                self.received.add(part.channel, *span)
                group.coverage.add(part.channel, *span)
                taken.coverage.add(part.channel, *span)
            group.packets.append(part)
            contents.append(content)
            taken.packets.append(part)
        for version, (group, contents) in groups.items():
            self._written(version, b"".join(contents)).hold(*group)
        return taken

    def next_ns(self, time_ns: int) -> int | None:
        """Return the first time from `time_ns` on at which any channel has data, or None."""
        spans = (self.received[channel].reaching(time_ns + 1) for channel in self.received.channels)
        return min((max(span[0], time_ns) for span in spans if span), default=None)

    def load(self, start_ns: int, end_ns: int) -> Iterator[None]:
        """Bring the files of this time into memory in short steps, so that a later `read` is quick."""
        for segment in self._touching(start_ns, end_ns):
            if not segment.memory_bytes:
                yield from self._load(segment)

    def read(self, start_ns: int, end_ns: int) -> list[Packet]:
        """Return the samples of this time, as packets in the order of their starts."""
        for _ in self.load(start_ns, end_ns):
            pass
        whole = (packet for segment in self._touching(start_ns, end_ns) for packet in segment.read(start_ns, end_ns))
        parts = sorted((cut(packet, start_ns, end_ns) for packet in whole), key=_start_ns)
        return sorted(joined(part for part in parts if len(part.samples)), key=_start_ns)

    def files(self, start_ns: int, end_ns: int) -> list[tuple[Path, int]]:
        """Return each file with data of this time, and how many of its bytes are whole records. Any thread may ask."""
        known = [(segment.path, segment.size_bytes, segment.times) for segment in self._segments.copy()]
        return [
            (path, size_bytes)
            for path, size_bytes, times in known
            if path and any(start < end_ns and end > start_ns for start, end in times)
        ]

    def trim(self) -> Coverage:
        """Delete expired files and unload packets from memory, and return the data that the spool no longer holds."""
        now, bounds, lost = time.time(), self._bounds or Bounds(math.inf, 0), Coverage()
        for version, segment in list(self._open.items()):
            if now - segment.begun_at > min(_SEGMENT_SECONDS, bounds.seconds / _LEAST_SEGMENTS):
                self._open.pop(version).finish()
        while (oldest := self._oldest_file()) and now - oldest.written_at > bounds.seconds:
            self._delete(oldest)
        loaded = [segment for segment in self._segments if segment.memory_bytes]
        excess = sum(segment.memory_bytes for segment in loaded) - _MEMORY_BYTES
        for segment in sorted(loaded, key=lambda segment: (self._is_needed(segment), not segment.path)):
            if segment not in self._open.values() and (excess > 0 or not self._is_needed(segment)):
                excess -= segment.memory_bytes
                segment.unload()
        for segment in [segment for segment in self._segments if not segment.path and not segment.memory_bytes]:
            self._segments.remove(segment)
            lost |= segment.coverage
        self.received -= lost
        return lost

    def free_space(self, *, spare_needed: bool = False) -> bool:
        """Delete the oldest file, and return whether there was one. `spare_needed` protects files with needed data."""
        files = (segment for segment in self._segments if segment.path)
        oldest = next((one for one in files if not (spare_needed and self._is_needed(one))), None)
        if oldest:
            self._delete(oldest)
        return bool(oldest)

    def close(self) -> None:
        while self._open:
            self._open.popitem()[1].finish()

    def _load(self, segment: Segment) -> Iterator[None]:
        before, counted = segment.coverage, segment.damaged_bytes
        yield from segment.load()
        self.received -= before - segment.coverage  # The times of damaged records no longer count as received.
        self.damaged_bytes += segment.damaged_bytes - counted

    def _new_parts(self, packet: Packet) -> list[Packet]:
        known, half_ns = self.received[packet.channel], round(5e8 / packet.rate)
        if not known.touches(packet.start_ns + half_ns, packet.end_ns):
            return [packet]
        fresh = Spans([(packet.start_ns, packet.end_ns)]) - known
        parts = (cut(packet, start_ns, end_ns + half_ns) for start_ns, end_ns in fresh)
        return [part for part in parts if len(part.samples)]

    def _written(self, version: int, content: bytes) -> Segment:
        """Write the records to a spool file, and return its `Segment`, or a segment in memory if writing fails."""
        retried = False
        while version != _IN_MEMORY:
            try:
                (segment := self._segment_for(version, len(content))).write(content)
            except OSError as error:
                if version in self._open:
                    self._open.pop(version).finish()
                if retried and not (error.errno in (errno.ENOSPC, errno.EDQUOT) and self.free_space()):
                    self.errors, self._failed_at, version = self.errors + 1, time.monotonic(), _IN_MEMORY
                    log.warning("cannot write the spool, so late data may not be searched: %s", error.strerror)
                retried = True
            else:
                return segment
        if version in self._open and self._open[version].memory_bytes >= _SEGMENT_BYTES:
            self._open.pop(version).finish()
        return self._open.get(version) or self._begin(version, None)

    def _segment_for(self, version: int, size: int) -> Segment:
        """Return an open spool file with space for `size` more bytes. Raises OSError if no space can be freed."""
        assert self._state
        assert self._bounds
        most = max(size, min(_SEGMENT_BYTES, self._bounds.size_bytes // _LEAST_SEGMENTS))
        if segment := self._open.get(version):
            if segment.size_bytes + size <= most:
                return segment
            self._open.pop(version).finish()
        for name in (FOLDER, SUMMARIES):
            (self._state / name).mkdir(exist_ok=True)
        while True:
            disk = shutil.disk_usage(self._state / FOLDER)
            promised = most * (1 + len(self._open))
            if self.size_bytes + promised <= self._bounds.size_bytes:
                if disk.free - promised >= min(_FREE_BYTES, _FREE_SHARE * disk.total):
                    return self._begin(version, self._state / FOLDER / f"{compact_time(time.time_ns())}.mseed")
                cause = "the disk is full"
            else:
                cause = "service.spool_gigabytes is less than arrives at once"
            if size > self._bounds.size_bytes or not self.free_space():
                raise OSError(errno.EFBIG, cause)

    def _begin(self, version: int, path: Path | None) -> Segment:
        self._segments.append(segment := Segment(path))
        self._open[version] = segment
        return segment

    def _delete(self, segment: Segment) -> None:
        if self._is_needed(segment):
            for _ in self._load(segment):
                pass
        self._open = {version: other for version, other in self._open.items() if other is not segment}
        segment.delete()

    def _oldest_file(self) -> Segment | None:
        return next((segment for segment in self._segments if segment.path), None)

    def _is_needed(self, segment: Segment) -> bool:
        return any(self.needed.touches(*span) for span in segment.times)

    def _touching(self, start_ns: int, end_ns: int) -> list[Segment]:
        return [segment for segment in self._segments if segment.times.touches(start_ns, end_ns)]


def _encoded(packet: Packet) -> tuple[int, bytes]:
    with suppress(ValueError):
        return mseed.encode_exactly(packet)
    log.warning("%.80r cannot be written as miniSEED, so it is not kept in the spool", packet.channel)
    return _IN_MEMORY, b""


def _start_ns(packet: Packet) -> int:
    return packet.start_ns
