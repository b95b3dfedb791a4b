"""This module reads the user's files with clear errors, and writes output files completely or not at all."""

import codecs
import io
import os
import re
import secrets
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from detector.core.io.errors import InputError, RunError
from detector.core.io.locks import UNIX_LOCKS, lock_file, locked

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def open_input(path: Path) -> io.BufferedReader:
    """Open a file for reading bytes, or raise an InputError that names the file and the cause."""
    try:
        return path.open("rb")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


def encoding_of(start: bytes) -> str:
    """Return the text encoding that a file's first four bytes indicate. The default is UTF-8."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    zeros = [byte == 0 for byte in start[:4]]
    if zeros in ([False, True, False, True], [True, False, True, False]):
        return "utf-16-be" if zeros[0] else "utf-16-le"
    return "utf-8-sig"


def read_bytes(path: Path, most_bytes: int) -> bytes:
    """Return the content of a file or a pipe. Raise InputError if there are more than `most_bytes`."""
    with open_input(path) as file:
        if os.fstat(file.fileno()).st_size <= most_bytes:
            parts, size = [], 0  # A pipe has no size, and a single read would allocate all of `most_bytes`.
            while size <= most_bytes and (part := file.read(2**24)):
                parts.append(part)
                size += len(part)
            if size <= most_bytes:
                return b"".join(parts)
    raise InputError(f"{path}: larger than {most_bytes / 2**20:g} MiB, which is the limit for such a file")


def read_text(path: Path, most_bytes: int) -> str:
    return decode_text(read_bytes(path, most_bytes), path)


def decode_text(content: bytes, path: Path) -> str:
    """Decode the content of a text file, and turn all line ends into newlines.

    Bytes of a legacy code page come back as lone surrogates. Such bytes do no harm in a comment or an unused column,
    and `is_legible` finds them in a value that matters.
    """
    encoding = encoding_of(content)
    try:
        text = content.decode(encoding, errors="surrogateescape")
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: byte {error.start}: not valid {encoding} text") from None
    if "\0" in text:
        raise InputError(f"{path}: not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def is_legible(text: str) -> bool:
    """Tell whether a string from `decode_text` is free of bytes that could not be decoded."""
    return text.isascii() or not re.search("[\ud800-\udfff]", text)


def refuse_overwriting(outputs: Sequence[Path | None], inputs: Sequence[Path | None]) -> None:
    """Raise InputError if an output is the same file as an input or as another output."""
    taken = [os.path.realpath(path) for path in inputs if path]
    for output in filter(None, outputs):
        if os.path.realpath(output) in taken:
            raise InputError(f"{output}: this command already uses that file; name another one for the output")
        taken.append(os.path.realpath(output))


def is_descriptor(path: Path) -> bool:
    """Tell whether a path names an open file descriptor, as /dev/stdout and /dev/fd/3 do."""
    return bool(re.fullmatch(r"/dev/std(out|err)|/(dev|proc/self)/fd/\d+", str(path)))


def _is_stream(path: Path) -> bool:
    return is_descriptor(path) or (os.path.exists(path) and not os.path.isfile(path))


def beside(output: Path, ending: str) -> Path:
    """Return an output's path with `ending` appended. Raise InputError if the output is not a regular file."""
    if _is_stream(output):
        raise InputError(f"{output}: name a regular file; this command also writes its name with {ending}")
    return Path(f"{output}{ending}")


@contextmanager
def sole_editor(path: Path) -> Iterator[None]:
    """Hold a lock while a file is read and replaced, so that two commands cannot undo each other's changes."""
    if not UNIX_LOCKS:
        with _lock_beside(path):
            yield
        return
    while True:
        with open_input(path) as file, locked(file, wait=True):
            # Another editor may have replaced the file during the wait.
            if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                yield
                return


@contextmanager
def _lock_beside(path: Path) -> Iterator[None]:
    """Lock a second file beside the file that is being edited, because Windows cannot replace an open file."""
    open_input(path).close()
    target = Path(os.path.realpath(path))
    lock = target.with_name(f".{target.name[:100]}.lock")
    with ExitStack() as stack:
        stack.callback(delete_unless_open, lock)
        try:
            stack.enter_context(lock_file(lock, wait=True))
        except OSError as error:
            raise InputError(f"{path}: cannot be written: {error.strerror}") from None
        yield


def delete_unless_open(path: Path) -> None:
    """Delete a file. If Windows refuses because another process has the file open, leave the file to that process."""
    with suppress(PermissionError):
        path.unlink(missing_ok=True)


@contextmanager
def write_whole(path: Path) -> Iterator[BinaryIO]:
    """Open a temporary file that replaces `path` only if the `with` block ends without an error.

    Enter the block before long work, so that a path that cannot be written is reported at once. A pipe or a device,
    such as /dev/stdout, is written directly.
    """
    direct = _is_stream(path)
    target = path if direct else Path(os.path.realpath(path))
    partial = path if direct else target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with suppress(FileNotFoundError):
            target.stat()  # This fails early for a name that the file system would refuse at the end.
        file = partial.open("ab" if direct else "wb")
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    try:
        with file:
            yield file
            file.flush()
            if not direct:
                os.fsync(file.fileno())
        if not direct:  # Windows renames only a closed file.
            _inherit_access(partial, target)
            partial.replace(target)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise RunError(f"{path}: not written: {error}") from None
    finally:
        if not direct:
            partial.unlink(missing_ok=True)


def _inherit_access(new: Path, old: Path) -> None:
    """Give the new file the mode and owner of the old file, so that a daemon under another user can still read it."""
    with suppress(OSError):
        status = old.stat()
        new.chmod(status.st_mode)
        if hasattr(os, "chown"):
            os.chown(new, status.st_uid, status.st_gid)
