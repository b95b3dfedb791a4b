"""The state folder: detections in SQLite. See docs/formats.md."""

import fcntl
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from detector.detection import Detection
from detector.errors import InputError, RunError

FORMAT_VERSION = 1
DATABASE = "detections.sqlite"
_LOCK = "lock"
_APPLICATION_ID = int.from_bytes(b"WVHS")
_SCHEMA = f"""
BEGIN;
CREATE TABLE detections (
    sequence INTEGER PRIMARY KEY AUTOINCREMENT,
    id TEXT NOT NULL UNIQUE,
    time_ns INTEGER NOT NULL,
    json TEXT NOT NULL
);
CREATE INDEX detections_by_time ON detections (time_ns);
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""


class Store:
    def __init__(self, connection: sqlite3.Connection, path: Path) -> None:
        self._connection, self._path = connection, path

    def add(self, detections: Sequence[Detection]) -> list[Detection]:
        """Commit all or none. Returns those that were not there already."""
        insert = "INSERT INTO detections (id, time_ns, json) VALUES (?, ?, ?)"
        try:
            with self._connection as database:
                new = [
                    detection
                    for detection in detections
                    if not database.execute("SELECT 1 FROM detections WHERE id = ?", [detection.id]).fetchone()
                ]
                database.executemany(insert, [(found.id, found.time_ns, found.to_json()) for found in new])
        except sqlite3.Error as error:
            raise RunError(f"{self._path}: cannot store detections: {error}") from None
        return new


@contextmanager
def open_store(folder: Path) -> Iterator[Store]:
    """The folder's one writer. The folder is made if need be."""
    path = folder / DATABASE
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            fcntl.flock(stack.enter_context((folder / _LOCK).open("w")), fcntl.LOCK_EX | fcntl.LOCK_NB)
            connection = stack.enter_context(closing(sqlite3.connect(path)))
            if not _has_schema(connection, path):
                connection.executescript(_SCHEMA)
            connection.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;")
        except BlockingIOError:
            raise InputError(f"{folder}: another daemon is using this state folder") from None
        except OSError as error:
            raise InputError(f"{folder}: cannot be used as a state folder: {error.strerror}") from None
        except sqlite3.Error as error:
            raise InputError(f"{path}: cannot be opened: {error}") from None
        yield Store(connection, path)


def state_files(folder: Path) -> list[Path]:
    return [folder / name for name in (DATABASE, f"{DATABASE}-wal", f"{DATABASE}-shm", _LOCK)]


def read_store(folder: Path) -> Iterator[Detection]:
    """All detections in time order. A daemon may be running meanwhile."""
    path = folder / DATABASE
    try:
        if not path.is_file():
            raise InputError(f"{folder}: not a state folder: it has no {DATABASE}")
        with closing(_connect_to_read(path)) as connection:
            if _has_schema(connection, path):
                for (text,) in connection.execute("SELECT json FROM detections ORDER BY time_ns, sequence"):
                    yield Detection.from_json(text)
    except (sqlite3.Error, OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {error}") from None


def _connect_to_read(path: Path) -> sqlite3.Connection:
    uri = path.resolve().as_uri()
    connection = sqlite3.connect(f"{uri}?mode=ro", uri=True)
    try:
        connection.execute("PRAGMA user_version")
    except sqlite3.OperationalError:
        connection.close()
        # A reader needs the WAL's side files, and cannot make them in a folder that it may not write to.
        # Where there are none, no daemon is running and the main file is complete.
        if path.with_name(f"{DATABASE}-wal").exists():
            raise
        return sqlite3.connect(f"{uri}?immutable=1", uri=True)
    return connection


def _has_schema(connection: sqlite3.Connection, path: Path) -> bool:
    """False for an empty database. Raises InputError for one that is not ours to use."""
    if not connection.execute("SELECT 1 FROM sqlite_master").fetchone():
        return False
    if connection.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
        raise InputError(f"{path}: not a wavehash database")
    if (version := connection.execute("PRAGMA user_version").fetchone()[0]) != FORMAT_VERSION:
        raise InputError(f"{path}: state format {version} needs a newer wavehash")
    return True
