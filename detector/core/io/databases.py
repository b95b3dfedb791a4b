"""This module opens wavehash's SQLite databases, and checks their kinds and versions."""

import sqlite3
from pathlib import Path
from typing import Literal, NamedTuple

from detector.core.io.errors import InputError

_BUSY_SECONDS = 60.0  # A connection waits this long for another process to finish writing.


class DatabaseFormat(NamedTuple):
    """A database format identifies one kind of wavehash's SQLite files.

    Each file carries the four bytes of `tag` as SQLite's `application_id`, and the file's version as `user_version`.
    """

    tag: bytes
    version: int  # This is the newest version, which this release writes.
    description: str  # Messages use these words, such as "a file of learnt templates".

    @property
    def application_id(self) -> int:
        return int.from_bytes(self.tag)

    def version_of(self, connection: sqlite3.Connection, path: Path) -> int:
        """Return the format version of an open database, or 0 if the database is empty.

        Raise InputError if the database is of another kind, or comes from a newer release.
        """
        if not connection.execute("SELECT 1 FROM sqlite_master").fetchone():
            return 0
        if connection.execute("PRAGMA application_id").fetchone()[0] != self.application_id:
            raise InputError(f"{path}: not {self.description}")
        if not 1 <= (version := int(connection.execute("PRAGMA user_version").fetchone()[0])) <= self.version:
            raise InputError(f"{path}: state format {version} needs a newer wavehash")
        return version


def connect(path: Path, isolation_level: Literal["DEFERRED"] | None = "DEFERRED") -> sqlite3.Connection:
    """Open a database for writing, creating the file if needed. With no `isolation_level`, the caller runs BEGIN."""
    return sqlite3.connect(path, timeout=_BUSY_SECONDS, isolation_level=isolation_level)


def connect_to_read(path: Path) -> sqlite3.Connection:
    """Open a database for reading only. This also works in a folder that the user may not write to."""
    uri = path.resolve().as_uri()
    connection = sqlite3.connect(f"{uri}?mode=ro", uri=True)
    try:
        connection.execute("PRAGMA user_version")
    except sqlite3.OperationalError:
        connection.close()
        # A reader needs the write-ahead log's files, and cannot make them in such a folder. If there are none, no
        # process is writing, and the main file is complete.
        if path.with_name(f"{path.name}-wal").exists():
            raise
        return sqlite3.connect(f"{uri}?immutable=1", uri=True)
    return connection
