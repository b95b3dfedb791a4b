"""One file of the spool."""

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
    """The samples whose periods have their middle from one time up to the other."""
    count = len(packet.samples)
    first, stop = (
        min(max(-int((0.5 - (at - packet.start_ns) * packet.rate / 1e9) // 1), 0), count) for at in (start_ns, end_ns)
    )
    return packet if stop - first == count else packet.part(first, stop)


class Segment:
    """Packets in the order of their arrival. They are in a file, in memory, or both.

    Beside each finished file lies a summary of its times, so that a start need not read them all.
    """

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self.size_bytes = self.memory_bytes = 0
        self.damaged_bytes = 0  # As many as have been found to be unreadable.
        self.begun_at = self.written_at = time.time()
        self.times = Spans()  # Of any channel.
        self._growing, self._summary = Coverage(), "[]"  # Once it is finished, text takes less room.
        self._packets: list[Packet] | None = []
        self._edges = array("q")  # Each packet's span.

    @classmethod
    def found(cls, path: Path) -> "Segment":
        """A file of an earlier run, or of a daemon that is still writing it."""
        segment, status = cls(path), path.stat()
        segment.size_bytes, segment.written_at = status.st_size, status.st_mtime
        segment.unload()
        with suppress(OSError, ValueError, TypeError, KeyError):
            summary = json.loads(_summary_path(path).read_text())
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
        return self._growing or Coverage(json.loads(self._summary))

    def write(self, content: bytes) -> None:
        """All of it, or nothing. Raises OSError."""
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
        """`coverage` is what the packets add to the spool's."""
        self._keep(packets)
        self._growing |= coverage
        self.written_at = time.time()
        for _, start, end in coverage:
            self.times.add(start, end)

    def finish(self) -> None:
        """Nothing more is added. A record that a kill has torn is cut off."""
        if self.path and not self.size_bytes:
            self.delete()
        if self._growing:
            self._finish(self._growing)
            with suppress(OSError):  # Without a summary the next start reads the file.
                if self.path:
                    if self.path.stat().st_size > self.size_bytes:
                        os.truncate(self.path, self.size_bytes)
                    text = f'{{"v": {FORMAT_VERSION}, "bytes": {self.size_bytes}, "spans": {self._summary}}}'
                    _summary_path(self.path).write_text(text)

    def load(self) -> Iterator[None]:
        """Bring the packets into memory, in short steps."""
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
        if damage or not content:  # The file may have been deleted to make room.
            self._finish(coverage & Coverage((packet.channel, *packet.span_ns) for packet in packets))
        if self._packets is None:  # Another reader may have been quicker.
            self._packets = []
            self._keep(list(joined(packets)))

    def read(self, start_ns: int, end_ns: int) -> list[Packet]:
        """The packets that reach into that time."""
        for _ in self.load():
            pass
        packets, edges = self._packets or [], np.array(self._edges).reshape(-1, 2)
        return [packets[at] for at in np.flatnonzero((edges[:, 0] < end_ns) & (edges[:, 1] > start_ns)).tolist()]

    def unload(self) -> None:
        self._packets, self._edges, self.memory_bytes = None, array("q"), 0

    def delete(self) -> None:
        """The file goes. What is in memory stays."""
        for path in (self.path, _summary_path(self.path)) if self.path else ():
            with suppress(OSError):
                path.unlink()
        self.path, self.size_bytes = None, 0

    def _report(self, damage: list[mseed.Damage]) -> None:
        """Damage is logged and counted once, however often the file is read."""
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
