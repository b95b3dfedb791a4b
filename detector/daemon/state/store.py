"""This module keeps the state folder's database of detections, revisions and searched times (docs/formats.md)."""

import errno
import logging
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from detector.core.datatypes.detection import Detection
from detector.core.io.databases import DatabaseFormat, connect, connect_to_read
from detector.core.io.errors import InputError, RunError
from detector.core.io.file_systems import network_file_system
from detector.core.io.held_files import HeldFiles
from detector.core.io.locks import is_locked, lock_file
from detector.daemon.state.digest import StoreDigest
from detector.daemon.state.revision import Revision
from detector.daemon.state.segment import FOLDER
from detector.daemon.state.span_table import SpanTable

log = logging.getLogger(__name__)

FORMAT_VERSION = 2
DATABASE = "detections.sqlite"
_DATABASE_FILES = DATABASE, f"{DATABASE}-wal", f"{DATABASE}-shm"
_LOCK = "lock"
_FORMAT = DatabaseFormat(b"WVHS", FORMAT_VERSION, "a wavehash database")
_ONE_TIME = "(only INTEGER PRIMARY KEY CHECK (only = 1), time_ns INTEGER NOT NULL)"
# Each script takes a database from one version to the next.
_MIGRATIONS = (
    f"""
    CREATE TABLE detections (
        sequence INTEGER PRIMARY KEY AUTOINCREMENT,
        id TEXT NOT NULL UNIQUE,
        time_ns INTEGER NOT NULL,
        json TEXT NOT NULL
    );
    CREATE TABLE position {_ONE_TIME};
    CREATE INDEX detections_by_time ON detections (time_ns);
    PRAGMA application_id = {_FORMAT.application_id};
    """,
    f"""
    CREATE TABLE revisions (revision INTEGER PRIMARY KEY, json TEXT NOT NULL);
    {"".join(map(SpanTable.schema, ("searched", "holes", "reopened")))}
    CREATE TABLE beginning {_ONE_TIME};
    -- At a stream's end, version 1 stored detections beyond its position.
    INSERT INTO beginning SELECT 1, time_ns FROM (
        SELECT time_ns FROM position
        UNION SELECT time_ns + 1 FROM detections WHERE time_ns / 1000000000 < CAST(strftime('%s', 'now') AS INTEGER)
    ) ORDER BY time_ns DESC LIMIT 1;
    """,
)


class DiskFull(RunError):
    """A write has failed as it does on a full disk, or over a quota."""


class Store:
    """The store reads and writes the database of detections. Every change must be made inside a `transaction`."""

    def __init__(self, connection: sqlite3.Connection, path: Path, held: HeldFiles | None = None) -> None:
        self._connection, self._path, self._held = connection, path, held or HeldFiles()
        self.searched = SpanTable(connection, "searched")  # This data has been searched.
        # The live search passed these times without data, and no search has had the data since.
        self.holes = SpanTable(connection, "holes")
        self.reopened = SpanTable(connection, "reopened")  # This data has been searched, but is due for another search.
        self.digest = StoreDigest(connection)

    def check_in_place(self) -> None:
        """Raise RunError if the state folder, its database or its lock has been deleted, moved or replaced."""
        if (loss := self._held.loss()) is None:
            return
        # Emptying the write-ahead log into the open database saves the detections in a log that has been deleted. It
        # also keeps SQLite from applying the log to another database that has taken this one's name.
        with suppress(sqlite3.Error):
            self._connection.executescript("PRAGMA busy_timeout = 2000; PRAGMA wal_checkpoint(TRUNCATE);")
        raise RunError(f"{loss} while in use, so detections can no longer be stored safely")

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Commit all the changes that are made inside the block, or none. Other writers wait meanwhile.

        Raises DiskFull if the disk is full or failing, and RunError for any other failure of the database.
        """
        self.check_in_place()
        try:
            self._connection.execute("BEGIN IMMEDIATE")
            with self._connection:
                yield
        except sqlite3.Error as error:
            self.check_in_place()
            full = getattr(error, "sqlite_errorname", "").startswith(("SQLITE_FULL", "SQLITE_IOERR"))
            raise (DiskFull if full else RunError)(
                f"{self._path}: cannot store detections: {error}. What was stored before is safe;"
                f" {'free some space or mend the disk' if full else 'mend that'}, and start again."
            ) from None
        self.check_in_place()

    def add(self, detections: Sequence[Detection]) -> None:
        """Insert the detections, and give each the next sequence number."""
        rows = [(found.id, found.time_ns, found.to_json()) for found in detections]
        self._connection.executemany("INSERT INTO detections (id, time_ns, json) VALUES (?, ?, ?)", rows)

    def revise(self, revision: Revision) -> None:
        """Replace or delete a stored detection, and record the revision under the next revision number."""
        (old, new), number = revision, self.last_revision + 1
        self._connection.execute("DELETE FROM detections WHERE sequence = ?", [old.sequence])
        if new:
            row = old.sequence, new.id, new.time_ns, new.to_json()
            self._connection.execute("INSERT INTO detections VALUES (?, ?, ?, ?)", row)
            revision = Revision(old, replace(new, sequence=old.sequence))
        self._connection.execute("INSERT INTO revisions VALUES (?, ?)", [number, revision.to_json(number)])

    def between(self, start_ns: int, end_ns: int) -> list[Detection]:
        return list(self._detections("WHERE time_ns BETWEEN ? AND ? ORDER BY time_ns", [start_ns, end_ns]))

    def in_time_order(self) -> Iterator[Detection]:
        return self._detections("ORDER BY time_ns, sequence", [])

    def after(self, sequence: int, limit: int) -> list[Detection]:
        return list(self._detections("WHERE sequence > ? ORDER BY sequence LIMIT ?", [sequence, limit]))

    def revisions_after(self, number: int, limit: int) -> list[str]:
        """Return up to `limit` revisions that follow revision `number`, as JSON texts.

        Revision numbers have no gaps.
        """
        query = "SELECT json FROM revisions WHERE revision > ? ORDER BY revision LIMIT ?"
        return [text for (text,) in self._connection.execute(query, [number, limit])]

    @property
    def last_sequence(self) -> int:
        return self._value("SELECT max(sequence) FROM detections") or 0

    @property
    def last_revision(self) -> int:
        return self._value("SELECT max(revision) FROM revisions") or 0

    @property
    def position_ns(self) -> int | None:
        """Return the time up to which the live search has stored its detections, or None before the first search."""
        return self._value("SELECT time_ns FROM position")

    @position_ns.setter
    def position_ns(self, time_ns: int) -> None:
        self._connection.execute("INSERT OR REPLACE INTO position VALUES (1, ?)", [time_ns])

    @property
    def beginning_ns(self) -> int | None:
        """Return the time at which the record of searched data begins, or None if the record is complete.

        The time is that of `--start`, or the time that a daemon with version 1 of the database had reached.
        """
        return self._value("SELECT time_ns FROM beginning")

    @beginning_ns.setter
    def beginning_ns(self, time_ns: int) -> None:
        self._connection.execute("INSERT OR REPLACE INTO beginning VALUES (1, ?)", [time_ns])

    @property
    def earliest_ns(self) -> int | None:
        """Return the time before which a server's data is not to be searched, or None if there is no such limit."""
        beginning_ns, position_ns = self.beginning_ns, self.position_ns
        return None if beginning_ns is None or position_ns is None else min(beginning_ns, position_ns)

    def _value(self, query: str) -> int | None:
        row = self._connection.execute(query).fetchone()
        return None if row is None or row[0] is None else int(row[0])

    def _detections(self, clauses: str, parameters: list[int]) -> Iterator[Detection]:
        for sequence, text in self._connection.execute(f"SELECT sequence, json FROM detections {clauses}", parameters):
            yield replace(Detection.from_json(text), sequence=sequence)


@contextmanager
def open_store(folder: Path, *, as_guest: bool = False) -> Iterator[Store]:
    """Open the state folder's store for writing. The daemon locks the folder, and creates it if necessary.

    With `as_guest`, an existing store is opened without the lock, so that `backfill` can write beside a running daemon.
    """
    path = folder / DATABASE
    with ExitStack() as stack:
        try:
            if as_guest:
                _check_exists(path)
            else:
                folder.mkdir(parents=True, exist_ok=True)
                stack.enter_context(lock_file(folder / _LOCK))
            if shared := network_file_system(folder):
                log.warning(
                    "%s: lies on a network file system (%s), where the database of detections can be corrupted;"
                    " put the state folder on a local disk",
                    *(folder, shared),
                )
            connection = stack.enter_context(closing(connect(path, isolation_level=None)))
            if steps := "".join(_MIGRATIONS[_FORMAT.version_of(connection, path) :]):
                if as_guest:  # An older daemon must not be running.
                    with open_store(folder):
                        pass
                else:
                    connection.executescript(f"BEGIN; {steps} PRAGMA user_version = {FORMAT_VERSION}; COMMIT;")
            connection.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;")
            connection.execute("PRAGMA user_version").fetchall()  # The first read opens the write-ahead log.
            names = _DATABASE_FILES if as_guest else (*_DATABASE_FILES, _LOCK)
            held = HeldFiles(file for name in names if (file := folder / name).exists())
        except BlockingIOError:
            raise InputError(f"{folder}: another daemon is using this state folder") from None
        except OSError as error:
            kind = RunError if error.errno in (errno.ENOSPC, errno.EDQUOT) else InputError
            raise kind(f"{folder}: cannot be used as a state folder: {error.strerror}") from None
        except sqlite3.Error as error:
            kind = RunError if error.sqlite_errorname.startswith(("SQLITE_FULL", "SQLITE_IOERR")) else InputError
            raise kind(f"{path}: cannot be opened: {error}") from None
        yield Store(connection, path, held)


@contextmanager
def reading(folder: Path) -> Iterator[Store | None]:
    """Open the state folder's store for reading, also while a daemon is running. An empty database gives None.

    A database of version 1 has only detections, and no revisions or searched times.
    """
    path = folder / DATABASE
    try:
        _check_exists(path)
        with closing(connect_to_read(path)) as connection:
            yield Store(connection, path) if _FORMAT.version_of(connection, path) else None
    except (sqlite3.Error, OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {error}") from None


def read_store(folder: Path) -> Iterator[Detection]:
    """Yield the state folder's detections in time order, with all revisions applied."""
    with reading(folder) as store:
        yield from store.in_time_order() if store else ()


def is_in_use(folder: Path) -> bool:
    """Tell whether a daemon is running on this state folder."""
    return is_locked(folder / _LOCK)


def state_files(folder: Path) -> list[Path]:
    """Return the paths of the state folder's database, lock and spool files."""
    own = [folder / name for name in (*_DATABASE_FILES, _LOCK)]
    return [*own, *(folder / FOLDER).glob("*.mseed")]


def _check_exists(path: Path) -> None:
    if not path.is_file():
        raise InputError(f"{path.parent}: not a state folder: it has no {DATABASE}")
