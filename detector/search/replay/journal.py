"""This module keeps a cluster replay's progress on disk, so that an interrupted replay can be resumed.

The file has one JSON line that names the job, and then one line for each finished shard, which is a stretch of time.
"""

import json
import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from detector.core.io.errors import InputError, RunError
from detector.core.io.files import delete_unless_open
from detector.core.io.locks import UNIX_LOCKS, locked

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_KIND = "wavehash replay progress"


class Journal:
    """A journal is the open file that holds the results of a replay's finished shards.

    A shard is a stretch of time that one worker searches. Results of the same `job` are kept when the file is opened,
    and those of another job are discarded.
    """

    def __init__(self, path: Path, file: BinaryIO, job: str) -> None:
        self._path, self._file = path, file
        self.places: dict[int, int] = {}  # This maps each finished shard to the byte at which its line starts.
        header = {"format": _KIND, "v": FORMAT_VERSION, "job": job}
        file.seek(0)
        first = file.readline(1000)
        if (found := _parse(first)) == header:
            end = file.tell()
            while isinstance((entry := _parse(file.readline())).get("shard"), int):
                self.places[entry["shard"]], end = end, file.tell()
            file.truncate(end)  # This removes a line that a crash cut short.
            return
        if first and (found.get("format"), found.get("v")) != (_KIND, FORMAT_VERSION):
            raise InputError(f"{path}: not a replay's progress, or that of a newer wavehash; move it away")
        if first:
            log.warning("%s: starting anew, because the configuration, library, data or release has changed", path)
        file.truncate(0)
        self._append(header)

    def add(self, shard: int, result: dict[str, Any]) -> None:
        """Append the result for the stretch of time numbered `shard`, and wait until the result is on the disk."""
        self.places[shard] = self._append({"shard": shard, **result})

    def result(self, shard: int) -> dict[str, Any]:
        """Read the stored result for the stretch of time numbered `shard`."""
        self._file.seek(self.places[shard])
        return _parse(self._file.readline())

    def _append(self, entry: dict[str, Any]) -> int:
        try:
            place = self._file.seek(0, os.SEEK_END)
            self._file.write(f"{json.dumps(entry)}\n".encode())
            self._file.flush()
            os.fsync(self._file.fileno())
        except OSError as error:
            raise RunError(f"{self._path}: not written: {error.strerror}") from None
        return place


def _parse(line: bytes) -> dict[str, Any]:
    try:
        entry = json.loads(line) if line.endswith(b"\n") else None
    except ValueError:
        return {}
    return entry if isinstance(entry, dict) else {}


@contextmanager
def open_journal(path: Path, job: str) -> Iterator[Journal]:
    """Open and lock the file of a replay's progress for the length of a `with` block, and yield it as a `Journal`.

    The file is deleted when the block ends without an error, or before any result was stored.
    """
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        file = path.open("a+b")
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    with file, ExitStack() as lock:
        try:
            lock.enter_context(locked(file))
        except BlockingIOError:
            raise InputError(f"{path}: another replay is writing the same output") from None
        journal, complete = Journal(path, file, job), False
        try:
            yield journal
            complete = True
        finally:
            if complete or not journal.places:
                if not UNIX_LOCKS:  # Windows deletes only a closed file.
                    lock.close()
                    file.close()
                delete_unless_open(path)
