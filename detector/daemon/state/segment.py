"""This module writes and reads a segment, which is one miniSEED file of the spool."""

import json
import logging
import os
import time
from array import array
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from detector.core.datatypes.packet import Packet, joined
from detector.core.datatypes.spans import Coverage, Spans
from detector.waveforms.files import mseed

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
FOLDER, SUMMARIES = "spool", "spool-index"
_PACKET_OVERHEAD_BYTES = 400
_RECORDS_A_STEP = 512


def cut(packet: Packet, start_ns: int, end_ns: int) -> Packet:
    """Return the part of the packet from `start_ns` up to `end_ns`. A sample counts by the middle of its period."""
    count = len(packet.samples)
    first, stop = (
        min(max(-int((0.5 - (at - packet.start_ns) * packet.rate / 1e9) // 1), 0), count) for at in (start_ns, end_ns)
    )
    return packet if stop - first == count else packet.part(first, stop)


class Segment:
    """A segment holds packets in the order of their arrival, in a file, in memory, or in both.

    Each finished file has a summary of its channels' times, so that a starting daemon need not read every file.
    """

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self.size_bytes = self.memory_bytes = 0
        self.damaged_bytes = 0  # This many bytes have been found to be unreadable so far.
        self.begun_at = self.written_at = time.time()
        self.times = Spans()  # At these times, at least one channel has data.
        # A finished segment keeps its coverage as JSON text, which takes less memory.
        self._growing, self._summary = Coverage(), "[]"
        self._packets: list[Packet] | None = []
        self._edges = array("q")  # The start and the end of each packet alternate here.

    @classmethod
    def found(cls, path: Path) -> "Segment":
        """Return a `Segment` for a spool file that an earlier run has left, or that a running daemon is writing."""
        segment, status = cls(path), path.stat()
        segment.size_bytes, segment.written_at = status.st_size, status.st_mtime
        segment.unload()
        with suppress(OSError, ValueError, TypeError, KeyError):
            summary = json.loads(_summary_path(path).read_text("ascii"))
            if (summary["v"], summary["bytes"]) == (FORMAT_VERSION, status.st_size):
                segment._finish(Coverage(summary["spans"]))
                return segment
        segment._growing, segment.size_bytes, damage = Coverage(), 0, []
        for part in mseed.records_in(path.read_bytes(), strict=True):
            if isinstance(part, mseed.Record) and part.packet:
                segment._growing.add(part.packet.channel, *part.packet.span_ns)
            elif isinstance(part, mseed.Damage):
                if part.cut_off:  # A kill has torn the last record, or a daemon is writing it.
                    break
                damage.append(part)
            segment.size_bytes = part.end
        segment._report(damage)
        segment.times = segment._growing.times
        return segment

    @property
    def coverage(self) -> Coverage:
        """Return the times for which this file of the spool has data on each channel."""
        return self._growing or Coverage(json.loads(self._summary))

    def write(self, content: bytes) -> None:
        """Append the bytes to the file. If that fails, restore the file's former length and raise OSError."""
        assert self.path
        with self.path.open("ab", buffering=0) as file:
            try:
                rest = memoryview(content)
                while rest:
                    rest = rest[file.write(rest) :]
            except OSError:
                file.truncate(self.size_bytes)
                raise
        self.size_bytes += len(content)

    def hold(self, packets: list[Packet], coverage: Coverage) -> None:
        """Keep new packets in memory. `coverage` gives the times that the packets add to the spool."""
        self._keep(packets)
        self._growing |= coverage
        self.written_at = time.time()
        for _, start, end in coverage:
            self.times.add(start, end)

    def finish(self) -> None:
        """Close this spool file to further packets, and write the summary of the times that the file covers.

        A last record that was only partly written when the daemon was killed is cut off.
        """
        if self.path and not self.size_bytes:
            self.delete()
        if self._growing:
            self._finish(self._growing)
            with suppress(OSError):  # Without a summary the next start reads the file.
                if self.path:
                    if self.path.stat().st_size > self.size_bytes:
                        os.truncate(self.path, self.size_bytes)
                    text = f'{{"v": {FORMAT_VERSION}, "bytes": {self.size_bytes}, "spans": {self._summary}}}'
                    _summary_path(self.path).write_text(text, "ascii")

    def load(self) -> Iterator[None]:
        """Read the file's packets into memory, in short steps.

        Damaged records are logged, and their times are dropped.
        """
        if self._packets is not None:
            return
        packets, damage, content, coverage = [], [], b"", self.coverage
        try:
            content, cause = self.path.read_bytes()[: self.size_bytes] if self.path else b"", "the file is cut short"
        except OSError as error:
            cause = str(error.strerror)
        for number, part in enumerate(mseed.records_in(content, strict=True), 1):
            if isinstance(part, mseed.Damage):
                damage.append(part)
            elif part.packet and coverage[part.packet.channel].touches(*part.packet.span_ns):
                packets.append(part.packet)
            else:
                damage.append(mseed.Damage(part.start, part.end, "a record's time or channel has changed", False))
            if number % _RECORDS_A_STEP == 0:
                yield
        if len(content) < self.size_bytes:
            damage.append(mseed.Damage(len(content), self.size_bytes, cause, True))
        self._report(damage)
        if damage or not content:  # The file may have been deleted to free disk space.
            self._finish(coverage & Coverage((packet.channel, *packet.span_ns) for packet in packets))
        if self._packets is None:  # Another reader may have been quicker.
            self._packets = []
            self._keep(list(joined(packets)))

    def read(self, start_ns: int, end_ns: int) -> list[Packet]:
        """Return the whole packets that overlap this time, and load the file first if necessary."""
        for _ in self.load():
            pass
        packets, edges = self._packets or [], np.array(self._edges).reshape(-1, 2)
        return [packets[at] for at in np.flatnonzero((edges[:, 0] < end_ns) & (edges[:, 1] > start_ns)).tolist()]

    def unload(self) -> None:
        self._packets, self._edges, self.memory_bytes = None, array("q"), 0

    def delete(self) -> None:
        """Delete the spool file and the summary of its times. Packets that are in memory stay there."""
        for path in (self.path, _summary_path(self.path)) if self.path else ():
            with suppress(OSError):
                path.unlink()
        self.path, self.size_bytes = None, 0

    def _report(self, damage: list[mseed.Damage]) -> None:
        """Log and count the damaged bytes, but only once however often the file is read."""
        if (size := sum(part.end - part.start for part in damage)) > self.damaged_bytes:
            self.damaged_bytes, first = size, damage[0]
            said = "%s: %d bytes are damaged, and their data is lost; the first are bytes %d to %d: %s"
            log.warning(said, self.path, size, first.start, first.end, first.cause)

    def _keep(self, packets: list[Packet]) -> None:
        assert self._packets is not None
        self._packets += packets
        for packet in packets:
            self._edges.extend(packet.span_ns)
            self.memory_bytes += packet.samples.nbytes + _PACKET_OVERHEAD_BYTES

    def _finish(self, coverage: Coverage) -> None:
        self._growing, self._summary, self.times = Coverage(), json.dumps(list(coverage)), coverage.times


def _summary_path(path: Path) -> Path:
    return path.parent.with_name(SUMMARIES) / f"{path.stem}.json"
