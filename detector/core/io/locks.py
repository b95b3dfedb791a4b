"""This module locks files between processes, on Unix and on Windows.

The system frees a lock when the process that holds the lock ends, even by a kill.

On Unix a lock is `flock` on the whole file, as in every earlier release, so old and new processes exclude each other.
Windows forbids other processes to read locked bytes, so there a lock covers one byte far beyond the end of the file.
"""

import errno
import os
import struct
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any, BinaryIO

try:
    import fcntl
except ImportError:
    UNIX_LOCKS = False
else:
    UNIX_LOCKS = True

_WINDOWS_LOCKED_BYTE = 2**40
_WINDOWS_RETRY_SECONDS = 0.05
# The fields of C's `struct flock` come in one order on Linux, and in another on macOS and the BSDs.
_LINUX_FLOCK = struct.Struct("hhqqi4x"), ("type", "whence", "start", "length", "process")
_BSD_FLOCK = struct.Struct("qqihh8x"), ("start", "length", "process", "type", "whence")


@contextmanager
def locked(file: BinaryIO, *, wait: bool = False) -> Iterator[None]:
    """Hold the exclusive lock on an open file. Without `wait`, raise BlockingIOError if the lock is taken."""
    if UNIX_LOCKS:
        fcntl.flock(file, fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB)
    else:
        while not _lock_on_windows(file, "LK_NBLCK"):
            if not wait:
                raise BlockingIOError(errno.EAGAIN, os.strerror(errno.EAGAIN))
            time.sleep(_WINDOWS_RETRY_SECONDS)
    try:
        yield
    finally:
        with suppress(OSError, ValueError):  # Closing the file, which may have happened, frees the lock too.
            if UNIX_LOCKS:
                fcntl.flock(file, fcntl.LOCK_UN)
            else:
                _lock_on_windows(file, "LK_UNLCK")


@contextmanager
def lock_file(path: Path, *, wait: bool = False) -> Iterator[None]:
    """Hold the lock on a file that serves only as a lock, and create the file if it is missing."""
    with path.open("ab") as file, locked(file, wait=wait):
        yield


def is_locked(path: Path) -> bool:
    """Tell whether the lock on a file is taken. A file that cannot be opened counts as free."""
    try:
        with path.open("rb") as file:
            if UNIX_LOCKS:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            else:
                with locked(file):
                    pass
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def claim(descriptor: int) -> None:
    """Lock a file in a way that lets `claimant` find the holder's process id. Raise OSError if that fails.

    This is a POSIX record lock, which ends as soon as the process closes any descriptor of the file.
    """
    _flock_layout()
    fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def claimant(file: BinaryIO) -> int | None:
    """Return the id of the process that holds a POSIX record lock on the file, or None if no process does.

    The id comes from the kernel, so it is never that of a process that has ended. Linux gives zero or less for a
    process in another container or on another machine. Raise OSError on a system that cannot tell.
    """
    layout, names = _flock_layout()
    question = layout.pack(*(fcntl.F_RDLCK if name == "type" else 0 for name in names))
    answer = dict(zip(names, layout.unpack(fcntl.fcntl(file, fcntl.F_GETLK, question)), strict=True))
    return None if answer["type"] == fcntl.F_UNLCK else int(answer["process"])


def _flock_layout() -> tuple[struct.Struct, tuple[str, ...]]:
    system: str = sys.platform
    if UNIX_LOCKS and system == "linux":
        return _LINUX_FLOCK
    if UNIX_LOCKS and system.startswith(("darwin", "freebsd", "netbsd", "openbsd")):
        return _BSD_FLOCK
    raise OSError(errno.ENOSYS, "this system cannot tell which process holds a lock")


def _lock_on_windows(file: BinaryIO, operation: str) -> bool:
    """Lock or unlock without waiting, and return False if another holder is in the way."""
    msvcrt: Any = import_module("msvcrt")
    descriptor = file.fileno()
    position = os.lseek(descriptor, 0, os.SEEK_CUR)
    os.lseek(descriptor, _WINDOWS_LOCKED_BYTE, os.SEEK_SET)
    try:
        msvcrt.locking(descriptor, getattr(msvcrt, operation), 1)
    except PermissionError:
        return False
    finally:
        os.lseek(descriptor, position, os.SEEK_SET)
    return True
