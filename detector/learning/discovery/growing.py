"""This module writes a state folder's code index, which grows by a few windows at a time. See docs/formats.md."""

import os
import threading
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np

from detector.core.config.schema import Config
from detector.core.datatypes.arrays import I64, U64
from detector.core.io.errors import InputError
from detector.core.io.files import write_whole
from detector.hashing.pairs import NO_CODE
from detector.learning.discovery.index import (
    ALIGNMENT,
    GROWING,
    CheckedHead,
    DamagedIndex,
    Head,
    Heading,
    spare_head,
    surveyed_rows,
    with_count,
)
from detector.learning.discovery.whole_rows import CHUNK_BYTES, MOST_BLANK_ROWS, RowRun


class GrowingIndex:
    """A growing index is a file of rows in time order, each of which holds a hop's number and each channel's code.

    Opening the file repairs it, and damaged rows lose their codes. The file is read in chunks and never mapped, so a
    long index takes no memory. A write that fails raises OSError.
    """

    def __init__(self, path: Path, config: Config, encoder: bytes, *, durable: bool = True) -> None:
        """Open the index, or create it with the model `encoder`. An existing index keeps the encoder that it has."""
        self._path, self._durable = path, durable
        self.damage: list[str] = []  # These texts say what had to be repaired.
        self.lost: list[tuple[int, int]] = []  # The damage has cost the codes of these spans of hops.
        self._position_lock = threading.Lock()  # Threads share the file's position.
        # A process that was killed in `widen` leaves such a file.
        for left in path.parent.glob(f".{path.name}.*.partial"):
            left.unlink()
        if not path.exists():
            keys = config.model_dump(include={"sampling_rate", "band", "hop_samples"})
            with write_whole(path) as file:
                file.write(with_count(Head(GROWING, Heading(**keys, channels=[]), encoder).to_bytes(), 0))
        self._open()

    def check_fits(self, config: Config) -> None:
        """Raise InputError if the index was made with another sampling rate, band or hop than the config's."""
        self._heading.check_fits(config, str(self._path))

    def _open(self) -> None:
        try:
            self._file = self._path.open("r+b", buffering=0)
        except OSError as error:
            raise InputError(f"{self._path}: cannot be written: {error.strerror}") from None
        try:
            self._repair()
        except BaseException:
            self.close()
            raise

    def _repair(self) -> None:
        """Check the file's header and rows, erase the codes of damaged rows, and renew the header's spare copy."""
        name, spare = str(self._path), spare_head(self._path)
        self._left_as, self._changed = _state(os.fstat(self._file.fileno())), False
        checked = CheckedHead.read(self._file, name, spare)
        version, self._heading, self.encoder = checked.head
        if version != GROWING:
            raise InputError(f"{name}: was made by 'wavehash index', and cannot grow")
        self.channels, self._row_bytes = self._heading.channels, 8 * (1 + len(self._heading.channels))
        whole, claimed, damage = surveyed_rows(self._file, name, checked)
        self._offset, self._runs, self.count = len(checked.content) + ALIGNMENT, whole.runs, whole.count
        # The file's count of rows reached up to this hop. Whole rows beyond that count are taken too.
        self.counted_hop = self.hop(min(claimed, self.count) - 1) + 1 if claimed and self.count else None
        self.damage += damage
        for first, stop, shift in whole.damaged:
            self.lost.append((first + shift - 1, stop + shift))  # Damage may begin among the codes of the row before.
            for row in range(first, stop, size := CHUNK_BYTES // self._row_bytes + 1):
                self._write(self._blank(np.arange(row, min(row + size, stop)) + shift).tobytes(), row)
        if damage or claimed != self.count or not checked.has_checksum:
            self._write_at(with_count(checked.content, self.count), 0)
        if not (copy := CheckedHead.spare(spare)) or copy.content != checked.content:
            with write_whole(spare) as file:
                file.write(with_count(checked.content, 0))

    def has_changed(self) -> bool:
        """Tell whether anything but this object has deleted, replaced or written to the file since it was opened."""
        with suppress(OSError):
            return self._changed or _state(self._path.stat()) != self._left_as
        return True

    def close(self) -> None:
        self._file.close()

    def rows(self, first: int, stop: int) -> U64:
        """Read the rows from `first` up to `stop`.

        Each row holds a hop's number, and then one code for each channel.
        """
        rows = np.empty((max(0, stop - first), 1 + len(self.channels)), "<u8")
        if len(rows):
            unread = rows.data.cast("B")
            with self._position_lock:
                self._file.seek(self._offset + first * self._row_bytes)
                while unread:
                    if not (done := self._file.readinto(unread)):
                        raise DamagedIndex(f"{self._path}: damaged index: it ends before its last row")
                    unread = unread[done:]
        return rows

    def chunks(self, stop: int) -> Iterator[U64]:
        """Yield the rows before `stop`, and raise DamagedIndex at a chunk that has been damaged since the repair."""
        size = CHUNK_BYTES // self._row_bytes + 1
        for run in self._runs:
            for first in range(run.first, min(run.stop, stop), size):
                rows = self.rows(first, min(first + size, run.stop, stop))
                if (rows[:, 0].view(np.int64) != np.arange(first + run.shift, first + run.shift + len(rows))).any():
                    raise DamagedIndex(f"{self._path}: damaged index: rows after row {first} are zeroed or garbled")
                yield rows

    def hop(self, row: int) -> int:
        """Return the number of the hop whose codes this row holds."""
        return row + self._runs[bisect_right(self._runs, row, key=lambda run: run.first) - 1].shift

    def rows_before(self, hop: int) -> int:
        """Return the number of rows whose hops are earlier than this hop."""
        return sum(min(max(hop - run.shift, run.first), run.stop) - run.first for run in self._runs)

    def put(self, first_hop: int, codes: U64) -> None:
        """Store the codes [window, channel] of consecutive hops, from `first_hop` on.

        Codes for past hops replace the stored ones, and are dropped if the index has no rows for those hops. A stored
        code stays where the new window has no data, because the waveforms may only have left the spool.
        """
        end = self.hop(self.count - 1) + 1 if self.count else first_hop
        if first_hop < end:
            at, stop = self.rows_before(first_hop), self.rows_before(first_hop + len(codes))
            old, new = self.rows(at, stop), codes[[self.hop(row) - first_hop for row in range(at, stop)]]
            old[:, 1:] = np.where(new == NO_CODE, old[:, 1:], new)
            self._write(old.tobytes(), at)
        start = end if first_hop - end <= MOST_BLANK_ROWS else first_hop
        if len(hops := np.arange(start, first_hop + len(codes))):
            rows, count = self._blank(hops), self.count + len(hops)
            rows[hops >= first_hop, 1:] = codes[max(0, start - first_hop) :]
            self._write(rows.tobytes(), self.count)
            self._write_at(count.to_bytes(8, "little"), self._offset - ALIGNMENT)
            first = self._runs.pop().first if self._runs and start == end else self.count
            self._runs.append(RowRun(first, count, start - self.count))
            self.count = count

    def widen(self, channels: Sequence[str]) -> Iterator[None]:
        """Add columns for further channels by copying the file, yielding after each chunk. The channels stay sorted."""
        heading = self._heading.model_copy(update={"channels": sorted({*self.channels, *channels})})
        columns = [0, *(1 + heading.channels.index(name) for name in self.channels)]
        with ExitStack() as afterwards, write_whole(self._path) as file:
            file.write(with_count(Head(GROWING, heading, self.encoder).to_bytes(), self.count))
            for rows in self.chunks(self.count):
                wide = np.zeros((len(rows), 1 + len(heading.channels)), "<u8")
                wide[:, columns] = rows
                file.write(wide.data)
                os.fsync(file.fileno())  # Otherwise the whole file would go to the disk in the last step.
                yield
            self.close()  # Windows replaces only a closed file.
            afterwards.callback(self._open)

    def _blank(self, hops: I64) -> U64:
        rows = np.zeros((len(hops), 1 + len(self.channels)), "<u8")
        rows[:, 0] = hops.view(np.uint64)
        return rows

    def _write(self, rows: bytes, first: int) -> None:
        self._write_at(rows, self._offset + first * self._row_bytes)

    def _write_at(self, content: bytes, offset: int) -> None:
        self._changed |= _state(os.fstat(self._file.fileno())) != self._left_as
        try:
            with self._position_lock:
                self._file.seek(offset)
                while content:
                    content = content[self._file.write(content) :]
            if self._durable:
                os.fsync(self._file.fileno())
        finally:
            self._left_as = _state(os.fstat(self._file.fileno()))


def _state(status: os.stat_result) -> tuple[int, ...]:
    """Return the parts of a file's status that change when the file is replaced or written to."""
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns
