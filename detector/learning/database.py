"""This module stores the learnt templates and the learner's progress, in SQLite. See docs/formats.md."""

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
    """This record describes a repeating source of which the learner has made a template."""

    id: str
    time_ns: int  # This is the time of the source's clearest event.
    learnt_ns: int  # The learner had read the data up to this time when it made the template.
    events: int  # The template is the stack of so many events.
    ncc: float  # This is the correlation of the best pair among those events.
    channels: int
    removed: bool = False  # A source that the user has removed is kept only so that it is not learnt again.

    def to_dict(self) -> dict[str, Any]:
        """Return the source as the JSON object that is published and listed."""
        times = {"time": format_time(self.time_ns), "learnt": format_time(self.learnt_ns)}
        return {"v": 1, "id": self.id, **times, "events": self.events, "ncc": self.ncc, "channels": self.channels}


@dataclass
class StepResult:
    """This is what the learner has found in one step, a few hops of data. It is stored whole or not at all."""

    step: int
    sources: list[tuple[LearntSource, Library]] = field(default_factory=list)
    # Each item names a later step, and the first samples of two windows which that step is to examine.
    postponed: list[tuple[int, int, int]] = field(default_factory=list)


class LearntDatabase:
    """This is the state folder's database of learnt templates, and of the steps that the learner has taken.

    A step is the learner's unit of work: a few hops of data, numbered along a fixed grid.
    """

    def __init__(self, connection: sqlite3.Connection, path: Path) -> None:
        self._connection, self._path = connection, path

    def sources(self) -> list[LearntSource]:
        """Return all sources, also the removed ones, in the order in which they were learnt."""
        rows = self._rows(f"SELECT {', '.join(LearntSource._fields)} FROM sources ORDER BY number")
        return list(map(LearntSource._make, rows))

    def template(self, name: str, encoder: bytes) -> Library:
        """Return a learnt template as a library.

        `encoder` is the code index's, since templates are stored without it.
        """
        ((content,),) = self._rows("SELECT library FROM templates WHERE id = ?", name)
        library = read_library(io.BytesIO(content), f"{self._path}: {name}")
        return replace(library, name=str(self._path), encoder=encoder)

    @property
    def count(self) -> int:
        """Return the number of learnt templates that have not been removed."""
        return self._number("SELECT count(*) FROM sources WHERE NOT removed") or 0

    @property
    def position(self) -> int | None:
        """Return the number of the first step (a few hops of data) that the learner has yet to do, or None at first."""
        return self._number("SELECT max(step) FROM position")

    @property
    def again(self) -> int | None:
        """Return the number of the first step (a few hops of data) to be done again, as for late data, or None."""
        return self._number("SELECT min(step) FROM again")

    def postponed(self, step: int) -> list[tuple[int, int]]:
        """Return the pairs of similar windows that had to wait for more data, and can be judged in this step.

        A step is a few hops of data. A window is given by its first sample.
        """
        return self._rows("SELECT DISTINCT own, other FROM postponed WHERE step <= ? ORDER BY own, other", step)

    def fresh(self) -> list[str]:
        """Return the ids of the new templates with which the earlier data has yet to be searched."""
        return [name for (name,) in self._rows("SELECT id FROM fresh ORDER BY id")]

    def set_fresh(self, names: Sequence[str], *, fresh: bool) -> None:
        """Record whether the earlier data has yet to be searched with these templates."""
        query = "INSERT OR IGNORE INTO fresh VALUES (?)" if fresh else "DELETE FROM fresh WHERE id = ?"
        with self._writing() as database:
            database.executemany(query, ([name] for name in names))

    def take_again(self, steps: range) -> None:
        """Record that the learner must work through these steps, each a few hops of data, again."""
        with self._writing() as database:
            database.executemany("INSERT OR IGNORE INTO again VALUES (?)", ([step] for step in steps))

    def store(self, outcome: StepResult) -> None:
        """Store what the learner has found in a few hops of data, and mark those as done, all in one transaction.

        The outcome holds new sources, and pairs of windows that can only be judged with later data.
        """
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
        """Mark these templates as removed, or raise InputError if one of the names is unknown."""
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
    """Open a state folder's database of learnt templates, which any number of processes may have open at once.

    Unless `durable`, writes do not wait for the disk.
    """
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
