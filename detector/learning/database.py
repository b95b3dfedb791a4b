"""What has been learnt, and how far the learner is, in SQLite in the state folder. See docs/formats.md."""

import io
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from detector.core.datatypes.timebase import format_time
from detector.core.io.databases import DatabaseFormat, connect
from detector.core.io.errors import InputError, RunError, some
from detector.templates.library import Library
from detector.templates.storage import read_library, save_library

FORMAT = DatabaseFormat(b"WVHL", 1, "a file of learnt templates")
DATABASE = "learnt.sqlite"
SCHEMA = f"""
BEGIN;
CREATE TABLE sources (
    number INTEGER PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    time_ns INTEGER NOT NULL,
    learnt_ns INTEGER NOT NULL,
    events INTEGER NOT NULL,
    ncc REAL NOT NULL,
    channels INTEGER NOT NULL,
    removed INTEGER NOT NULL
);
CREATE TABLE templates (id TEXT PRIMARY KEY, library BLOB NOT NULL);
CREATE TABLE postponed (step INTEGER NOT NULL, own INTEGER NOT NULL, other INTEGER NOT NULL, UNIQUE (step, own, other));
CREATE TABLE fresh (id TEXT PRIMARY KEY);
CREATE TABLE again (step INTEGER PRIMARY KEY);
CREATE TABLE position (only INTEGER PRIMARY KEY CHECK (only = 1), step INTEGER NOT NULL);
PRAGMA application_id = {FORMAT.application_id};
PRAGMA user_version = {FORMAT.version};
COMMIT;
"""


class LearntSource(NamedTuple):
    id: str
    time_ns: int  # Of its clearest event.
    learnt_ns: int  # The end of the data that the learner had read.
    events: int  # That its template is the stack of.
    ncc: float  # Of the best pair among them.
    channels: int
    removed: bool = False  # It is then kept only so that it is not learnt again.

    def to_dict(self) -> dict[str, Any]:
        times = {"time": format_time(self.time_ns), "learnt": format_time(self.learnt_ns)}
        return {"v": 1, "id": self.id, **times, "events": self.events, "ncc": self.ncc, "channels": self.channels}


@dataclass
class StepResult:
    """Of one step. It is stored whole or not at all."""

    step: int
    sources: list[tuple[LearntSource, Library]] = field(default_factory=list)
    postponed: list[tuple[int, int, int]] = field(default_factory=list)  # A later step, and two windows for it.


class LearntDatabase:
    def __init__(self, connection: sqlite3.Connection, path: Path) -> None:
        self._connection, self._path = connection, path

    def sources(self) -> list[LearntSource]:
        """In the order in which they were learnt."""
        rows = self._rows(f"SELECT {', '.join(LearntSource._fields)} FROM sources ORDER BY number")
        return list(map(LearntSource._make, rows))

    def template(self, name: str, encoder: bytes) -> Library:
        """`encoder` is the index's, which is not stored with each template again."""
        ((content,),) = self._rows("SELECT library FROM templates WHERE id = ?", name)
        library = read_library(io.BytesIO(content), f"{self._path}: {name}")
        return replace(library, name=str(self._path), encoder=encoder)

    @property
    def count(self) -> int:
        """Of the templates that have not been removed."""
        return self._number("SELECT count(*) FROM sources WHERE NOT removed") or 0

    @property
    def position(self) -> int | None:
        """The first step that has not been taken."""
        return self._number("SELECT max(step) FROM position")

    @property
    def again(self) -> int | None:
        """The first step that is to be taken again."""
        return self._number("SELECT min(step) FROM again")

    def postponed(self, step: int) -> list[tuple[int, int]]:
        """The pairs of windows, by their first samples, that are due by this step."""
        return self._rows("SELECT DISTINCT own, other FROM postponed WHERE step <= ? ORDER BY own, other", step)

    def fresh(self) -> list[str]:
        """The templates that have yet to look back."""
        return [name for (name,) in self._rows("SELECT id FROM fresh ORDER BY id")]

    def set_fresh(self, names: Sequence[str], *, fresh: bool) -> None:
        query = "INSERT OR IGNORE INTO fresh VALUES (?)" if fresh else "DELETE FROM fresh WHERE id = ?"
        with self._writing() as database:
            database.executemany(query, ([name] for name in names))

    def take_again(self, steps: range) -> None:
        with self._writing() as database:
            database.executemany("INSERT OR IGNORE INTO again VALUES (?)", ([step] for step in steps))

    def store(self, outcome: StepResult) -> None:
        with self._writing() as database:
            for source, library in outcome.sources:
                save_library(replace(library, encoder=b""), file := io.BytesIO())
                database.execute("INSERT INTO sources VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)", source)
                database.execute("INSERT INTO fresh VALUES (?)", [source.id])
                database.execute("INSERT INTO templates VALUES (?, ?)", [source.id, file.getvalue()])
            database.execute("DELETE FROM postponed WHERE step <= ?", [outcome.step])
            database.executemany("INSERT OR IGNORE INTO postponed VALUES (?, ?, ?)", outcome.postponed)
            database.execute("DELETE FROM again WHERE step = ?", [outcome.step])
            if (position := self.position) is None or position <= outcome.step:
                database.execute("INSERT OR REPLACE INTO position VALUES (1, ?)", [outcome.step + 1])

    def remove(self, names: Sequence[str]) -> None:
        if unknown := sorted(set(names) - {source.id for source in self.sources()}):
            raise InputError(f"{self._path.parent}: has learnt no template named {some(unknown)}")
        with self._writing() as database:
            database.executemany("UPDATE sources SET removed = 1 WHERE id = ?", ([name] for name in names))

    def _number(self, query: str) -> int | None:
        number: int | None = self._rows(query)[0][0]
        return number

    def _rows(self, query: str, *values: object) -> list[Any]:
        try:
            return self._connection.execute(query, values).fetchall()
        except sqlite3.Error as error:
            raise InputError(f"{self._path}: cannot be read: {error}") from None

    @contextmanager
    def _writing(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._connection as database:
                yield database
        except sqlite3.Error as error:
            raise RunError(f"{self._path}: cannot be written: {error}") from None


@contextmanager
def open_learnt_database(folder: Path, *, create: bool = False, durable: bool = True) -> Iterator[LearntDatabase]:
    """Any number of processes may have it open."""
    path = folder / DATABASE
    if not create and not path.is_file():
        raise InputError(f"{folder}: has no {DATABASE}; it is not the state folder of a run with learn.enabled")
    with ExitStack() as stack:
        try:
            connection = stack.enter_context(closing(connect(path)))
            connection.execute(f"PRAGMA synchronous = {'FULL' if durable else 'OFF'}")
            if not FORMAT.version_of(connection, path):
                if not create:
                    raise InputError(f"{path}: not {FORMAT.description}")
                connection.executescript(SCHEMA)
        except sqlite3.Error as error:
            raise InputError(f"{path}: cannot be opened: {error}") from None
        yield LearntDatabase(connection, path)
