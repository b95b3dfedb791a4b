"""The index of a state folder, which grows by a few windows at a time. See docs/formats.md."""

import errno
import os
import threading
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from detector.config.schema import Config
from detector.datatypes.arrays import U64
from detector.discovery.index import ALIGNMENT, GROWING, Head, Heading, counted_rows
from detector.io.errors import InputError
from detector.io.files import write_whole

_CHUNK_BYTES = 2**21
_MOST_BLANK_ROWS = 2**16  # A gap of up to so many hops gets rows without codes, which late data can fill.


class GrowingIndex:
    """Rows of a hop and its codes, in time order. Readers see only the rows that the count ahead of them includes.

    It is read in chunks and never mapped, so a long one takes no memory. Writing raises OSError.
    """

    def __init__(self, path: Path, config: Config, encoder: bytes, *, durable: bool = True) -> None:
        """`encoder` is for a new one. An old one keeps its own."""
        self._path, self._durable = path, durable
        self._position_lock = threading.Lock()  # Threads share the file's position.
        for left in path.parent.glob(f".{path.name}.*.partial"):  # Of a widening that was killed.
            left.unlink()
        if not path.exists():
            keys = config.model_dump(include={"sampling_rate", "band", "hop_samples"})
            with write_whole(path) as file:
                file.write(Head(GROWING, Heading(**keys, channels=[]), encoder).to_bytes() + bytes(ALIGNMENT))
        self._open()

    def check_fits(self, config: Config) -> None:
        self._heading.check_fits(config, str(self._path))

    def _open(self) -> None:
        try:
            self._file = self._path.open("r+b", buffering=0)
        except OSError as error:
            raise InputError(f"{self._path}: cannot be written: {error.strerror}") from None
        try:
            version, self._heading, self.encoder = Head.read(self._file, str(self._path))
            if version != GROWING:
                raise InputError(f"{self._path}: was made by 'wavehash index', and cannot grow")
            self._offset, self.count = counted_rows(self._file, str(self._path), self._heading)
        except InputError:
            self.close()
            raise
        self.channels, self._row_bytes = self._heading.channels, 8 * (1 + len(self._heading.channels))

    def close(self) -> None:
        self._file.close()

    def rows(self, first: int, stop: int) -> U64:
        """[row, 1 + channel]"""
        rows = np.empty((max(0, stop - first), 1 + len(self.channels)), "<u8")
        if len(rows):
            unread = rows.data.cast("B")
            with self._position_lock:
                self._file.seek(self._offset + first * self._row_bytes)
                while unread:
                    if not (done := self._file.readinto(unread)):
                        raise OSError(errno.EIO, "the file ends before its last row", str(self._path))
                    unread = unread[done:]
        return rows

    def chunks(self, stop: int) -> Iterator[U64]:
        size = _CHUNK_BYTES // self._row_bytes + 1
        return (self.rows(first, min(first + size, stop)) for first in range(0, stop, size))

    def hop(self, row: int) -> int:
        return int(self.rows(row, row + 1).view(np.int64)[0, 0])

    def rows_before(self, hop: int) -> int:
        return bisect_left(range(self.count), hop, key=self.hop)

    def put(self, first_hop: int, codes: U64) -> None:
        """The codes [window, channel] of consecutive hops. Old ones are replaced, if they have rows."""
        end = self.hop(self.count - 1) + 1 if self.count else first_hop
        if first_hop < end:
            at = self.rows_before(first_hop)
            old = self.rows(at, min(at + len(codes), self.count))
            places = old[:, 0].view(np.int64) - first_hop
            old[places < len(codes), 1:] = codes[places[places < len(codes)]]
            self._write(old, self._offset + at * self._row_bytes)
        start = end if first_hop - end <= _MOST_BLANK_ROWS else first_hop
        if len(hops := np.arange(start, first_hop + len(codes))):
            new = np.zeros((len(hops), 1 + len(self.channels)), "<u8")
            new[:, 0], new[hops >= first_hop, 1:] = hops.view(np.uint64), codes[max(0, start - first_hop) :]
            self._write(new, self._offset + self.count * self._row_bytes)
            self._write(np.array([self.count + len(new)], "<u8"), self._offset - ALIGNMENT)
            self.count += len(new)

    def widen(self, channels: Sequence[str]) -> Iterator[None]:
        """Add columns for further channels, by copying the file in steps. The channels stay in sorted order."""
        heading = self._heading.model_copy(update={"channels": sorted({*self.channels, *channels})})
        columns = [0, *(1 + heading.channels.index(name) for name in self.channels)]
        with ExitStack() as afterwards, write_whole(self._path) as file:
            file.write(Head(GROWING, heading, self.encoder).to_bytes() + self.count.to_bytes(ALIGNMENT, "little"))
            for rows in self.chunks(self.count):
                wide = np.zeros((len(rows), 1 + len(heading.channels)), "<u8")
                wide[:, columns] = rows
                file.write(wide.data)
                os.fsync(file.fileno())  # Else all of it would be written in the last step.
                yield
            self.close()  # Windows replaces only a closed file.
            afterwards.callback(self._open)

    def _write(self, values: U64, offset: int) -> None:
        content = values.tobytes()
        with self._position_lock:
            self._file.seek(offset)
            while content:
                content = content[self._file.write(content) :]
        if self._durable:
            os.fsync(self._file.fileno())
