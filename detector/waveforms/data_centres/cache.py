"""This module keeps a data centre's answers on disk.

Any file of the cache may be deleted, and several processes may share the cache.
"""

import hashlib
import os
import re
import secrets
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from detector.core.datatypes.timebase import DAY_NS, format_time
from detector.core.io.errors import RunError
from detector.waveforms.data_centres.service import DataCentre
from detector.waveforms.files.piece import Line

_SETTLED_NS = 7 * DAY_NS  # Younger data may still be on its way to the data centre.
_TRUSTED_NS = DAY_NS  # An answer about older times may still change, but is not requested again for this long.


class CachedSpan(NamedTuple):
    """A cached span is a stretch of one channel for which the cache has either records or a note of a gap."""

    start_ns: int
    end_ns: int
    path: Path | None  # The path is None where the data centre has no data.


class Cache:
    """A cache stores one data centre's waveforms and other answers.

    Each unbroken stretch of a channel's records is a file, and each gap is an empty file. Gaps expire, and records do
    not.
    """

    def __init__(self, service: DataCentre, variant: object = "") -> None:
        """Open a data centre's cache.

        Request options that change the data, such as the quality, need another `variant`.
        """
        name = re.sub(r"\W+", "-", service.address.partition("://")[2] or service.address)[:60]
        self._name, self._opened_ns = f"{name}-{_digest((service.address, variant))[:8]}", time.time_ns()

    @property
    def _folder(self) -> Path:
        """Return the cache's folder.

        The folder is looked up at each use, since each worker of a cluster may have another.
        """
        usual = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "wavehash"
        return Path(os.environ.get("WAVEHASH_CACHE") or usual) / self._name

    def remembered(
        self,
        question: object,
        end_ns: int | None,
        ask: Callable[[], bytes],
        may_keep: Callable[[], bool] = lambda: True,
    ) -> bytes:
        """Return the stored answer to `question` if the answer is still fresh, and otherwise call `ask`.

        `end_ns` is the latest time that the question concerns, and None means always to ask. A new answer is stored
        only if `may_keep` returns True.
        """
        path = self._folder / "answers" / _digest(question)
        with suppress(OSError):
            checksum, _, content = path.read_bytes().partition(b"\n")
            if end_ns is not None and self._is_fresh(path.stat(), end_ns) and checksum.decode() == _digest(content):
                return content
        content = ask()
        if may_keep():
            _write(path, f"{_digest(content)}\n".encode() + content)
        return content

    def add(self, line: Line, records: bytes) -> None:
        """Store the miniSEED records of a channel and a span of time. The span must lie within one day."""
        _write(self._day_of(line) / f"{line.start_ns}_{line.end_ns}_{len(records)}.mseed", records)

    def add_gap(self, line: Line, *, briefly: bool = False) -> None:
        """Note that the data centre has no data for this channel and time span.

        With `briefly`, the next command does not trust the note.
        """
        # A gap in recent data expires with the command.
        is_settled = time.time_ns() - _TRUSTED_NS - line.end_ns > _SETTLED_NS
        path = self._day_of(line) / f"{line.start_ns}_{line.end_ns}_0.mseed"
        _write(path, b"", age_ns=_TRUSTED_NS if briefly and is_settled else 0)

    def stored(self, lines: Iterable[Line]) -> Iterator[tuple[Line, list[CachedSpan]]]:
        """Yield each request line (a channel and a time span) with the cached spans that overlap it, in time order."""
        listing = cache(_listing)
        for line in lines:
            folder = self._day_of(line)
            near = (one for one in listing(folder) if one[0] < line.end_ns and one[1] > line.start_ns)
            yield line, [one for numbers in near if (one := self._checked(folder, *numbers))]

    def missing(self, lines: Iterable[Line]) -> Iterator[Line]:
        """Yield the parts of these channels' time spans for which the cache has neither records nor a note of a gap."""
        for line, stored in self.stored(lines):
            known_ns = line.start_ns
            for start_ns, end_ns, _ in [*stored, CachedSpan(line.end_ns, line.end_ns, None)]:
                if start_ns > known_ns:
                    yield Line(line.channel, known_ns, start_ns)
                known_ns = max(known_ns, end_ns)

    def _checked(self, folder: Path, start_ns: int, end_ns: int, size: int) -> CachedSpan | None:
        with suppress(OSError):
            status = (path := folder / f"{start_ns}_{end_ns}_{size}.mseed").stat()
            if status.st_size == size and (size or self._is_fresh(status, end_ns)):
                return CachedSpan(start_ns, end_ns, path if size else None)
        return None

    def _day_of(self, line: Line) -> Path:
        return self._folder / quote(line.channel, safe="") / format_time(line.start_ns)[:10]

    def _is_fresh(self, status: os.stat_result, end_ns: int) -> bool:
        settled = status.st_mtime_ns - end_ns > _SETTLED_NS
        return status.st_mtime_ns >= self._opened_ns - (_TRUSTED_NS if settled else 0)


def _listing(folder: Path) -> list[tuple[int, ...]]:
    """Return the start, the end and the size in bytes that the name of each file in a folder states, sorted."""
    with suppress(OSError):
        fits = (re.fullmatch(r"(-?\d+)_(-?\d+)_(\d+)\.mseed", name) for name in os.listdir(folder))
        return sorted(tuple(map(int, fit.groups())) for fit in fits if fit)
    return []


def _digest(value: object) -> str:
    return hashlib.sha256(value if isinstance(value, bytes) else ascii(value).encode()).hexdigest()[:32]


def _write(path: Path, content: bytes, age_ns: int = 0) -> None:
    """Write a file completely or not at all, and date the file `age_ns` back.

    The file is not synced to disk. A file that a power cut has shortened is noticed, and fetched again.
    """
    partial = path.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(content)
        # The file system's clock may be coarse, or another machine's.
        os.utime(partial, ns=(time.time_ns() - age_ns,) * 2)
        partial.replace(path)
    except OSError as error:
        cause = f"cannot be written: {error.strerror}; set WAVEHASH_CACHE to a folder for downloads"
        raise RunError(f"{path.parent}: {cause}") from None
    finally:
        with suppress(OSError):
            partial.unlink()
