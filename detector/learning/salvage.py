"""This module reads what is still whole in a database of learnt templates, and writes a new database from that."""

import io
import sqlite3
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from itertools import count
from pathlib import Path
from typing import Any

from detector.core.io.databases import connect
from detector.core.io.errors import InputError, some
from detector.core.io.files import write_whole
from detector.learning.database import DATABASE, FORMAT, SCHEMA, LearntDatabase, LearntSource, StepResult
from detector.templates.library import Library
from detector.templates.storage import read_library

# These errors come from the file's content. Any other, such as that of a locked file, says nothing about the content.
_DAMAGE = ("SQLITE_CORRUPT", "SQLITE_NOTADB", "SQLITE_ERROR")
_PAGE_SIZE, _PAGE_COUNT = slice(16, 18), slice(28, 32)  # These are places in SQLite's header.
_SOURCE_TYPES = [str, int, int, int, float, int, int]


@dataclass
class Learnt:
    """This is the content of a database of learnt templates, as plain values.

    The templates have no encoder. The fields mean what the members of `LearntDatabase` with the same names return.
    """

    # A source whose record is lost, but whose template is whole, has 0 events.
    sources: list[tuple[LearntSource, Library]] = field(default_factory=list)
    position: int | None = None
    fresh: list[str] = field(default_factory=list)
    again: list[int] = field(default_factory=list)
    postponed: list[tuple[int, int, int]] = field(default_factory=list)

    def completed_by(self, other: "Learnt") -> "Learnt":
        """Return this content with any lost sources, and the learner's progress if lost, restored from another copy."""
        recorded = [pair for pair in self.sources if pair[0].events]
        sources = {source.id: (source, library) for source, library in (*self.sources, *other.sources, *recorded)}
        return replace(
            self,
            sources=list(sources.values()),
            position=other.position if self.position is None else self.position,
            fresh=[*self.fresh, *other.fresh],
        )


def read_learnt(folder: Path) -> tuple[Learnt, str | None]:
    """Return all that can be read of a folder's learnt templates, and a description of any damage.

    The file is not changed.
    """
    path = folder / DATABASE
    try:
        if not path.exists() or not path.stat().st_size:
            return Learnt(), None
        with closing(connect(path)) as connection:
            if (fault := _fault_of(connection, path)) is None:
                learnt, losses = _read(connection, path)
        if fault:
            with closing(sqlite3.connect(":memory:")) as connection:
                connection.deserialize(_with_new_first_page(path.read_bytes()))
                learnt, losses = _read(connection, path)
    except (sqlite3.Error, OSError) as error:
        raise InputError(f"{path}: cannot be read: {error}") from None
    faults = [fault, *losses] if fault else losses
    return learnt, f"{path}: damaged: {'; '.join(faults)}" if faults else None


def write_learnt(folder: Path, learnt: Learnt) -> Path | None:
    """Write a new file of learnt templates. Return the name under which the old file is kept, if there was one."""
    path, names = folder / DATABASE, {source.id for source, _ in learnt.sources}
    with _empty_database() as connection:
        database = LearntDatabase(connection, path)
        if learnt.sources or learnt.position is not None:  # Without a position, all the spool is learnt from again.
            database.store(StepResult((learnt.position or 0) - 1, learnt.sources, learnt.postponed))
        database.set_fresh(sorted(names), fresh=False)
        database.set_fresh(learnt.fresh, fresh=True)
        for step in learnt.again:
            database.take_again(range(step, step + 1))
        content = connection.serialize()
    kept = name_to_keep(path) if path.exists() and path.stat().st_size else None
    with write_whole(path) as file:
        file.write(content)
        file.flush()
        if kept:
            with write_whole(kept) as copy:
                copy.write(path.read_bytes())
        path.with_name(f"{DATABASE}-journal").unlink(missing_ok=True)  # SQLite would apply it to the new file.
    return kept


def name_to_keep(path: Path) -> Path:
    """Return an unused name under which to keep a damaged file, from which the user may save more than wavehash can."""
    return next(name for n in count(1) if not (name := path.with_name(f"{path.name}.damaged-{n}")).exists())


def _fault_of(connection: sqlite3.Connection, path: Path) -> str | None:
    """Describe what is wrong with the database's structure, or return None. A newer format raises InputError."""
    with _empty_database() as empty:
        expected_schema = _schema(empty)
    try:
        kind, version = _pragma(connection, "application_id"), _pragma(connection, "user_version")
        if kind != FORMAT.application_id:
            return "it is not a file of learnt templates"
        if FORMAT.version < version < 256:
            raise InputError(f"{path}: format {version} needs a newer wavehash")
        if version != FORMAT.version or _schema(connection) != expected_schema:
            return "its version or its tables are wrong"
        verdict = _pragma(connection, "integrity_check(1)")
    except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
        if not _is_damage(error):
            raise
        return str(error)
    return None if verdict == "ok" else str(verdict).splitlines()[-1]


def _is_damage(error: Exception) -> bool:
    """Tell whether an error comes from the content of the database, and not from access to the file.

    An error that has no SQLite error name is Python's, about text that cannot be decoded, and so counts as damage.
    """
    return getattr(error, "sqlite_errorname", _DAMAGE[0]).startswith(_DAMAGE)


def _schema(connection: sqlite3.Connection) -> list[tuple[str, str]]:
    """Return the database's columns as sorted pairs of a table's and a column's name."""
    query = "SELECT t.name, c.name FROM sqlite_schema t, pragma_table_info(t.name) c WHERE t.name NOT LIKE 'sqlite_%'"
    return sorted(connection.execute(query))


def _pragma(connection: sqlite3.Connection, name: str) -> Any:
    return connection.execute(f"PRAGMA {name}").fetchone()[0]


def _empty_database() -> "closing[sqlite3.Connection]":
    connection = sqlite3.connect(":memory:")
    connection.executescript(SCHEMA)
    return closing(connection)


def _with_new_first_page(content: bytes) -> bytes:
    """Return a database's bytes with the first page replaced by that of an empty database.

    The first page says where the tables begin, which is the same in all files of learnt templates.
    """
    with _empty_database() as connection:
        empty = connection.serialize()
    page_bytes = int.from_bytes(empty[_PAGE_SIZE])
    mended = bytearray(empty[:page_bytes] + content[page_bytes:] + bytes(-len(content) % page_bytes + len(empty)))
    mended[_PAGE_COUNT] = (len(mended) // page_bytes).to_bytes(4)
    return bytes(mended)


def _read(connection: sqlite3.Connection, path: Path) -> tuple[Learnt, list[str]]:
    """Return what can be read from a database of learnt templates, and descriptions of what is lost."""
    # The templates are listed first, so that one which a daemon is just adding does not seem to lack its record.
    listed = [row for (row,) in _rows(connection, "templates", "rowid")]
    records = {
        row[0]: LearntSource._make(row[1:])
        for row in _rows(connection, "sources", "rowid, " + ", ".join(LearntSource._fields))
        if [type(value) for value in row[1:]] == _SOURCE_TYPES
    }
    # A source and its template have one row number, which finds the template even if the index of ids is damaged.
    rows = sorted({*records, *listed})
    templates = {template.ids[0]: template for row in rows if (template := _template(connection, row, path))}
    sources = {source.id: source for source in records.values()}
    learnt, losses = Learnt(), []
    for name, template in templates.items():
        time_ns = int(template.event_ns[0])
        learnt.sources.append(
            (sources.get(name, LearntSource(name, time_ns, time_ns, 0, 0.0, len(template.channels))), template)
        )
    if lost := [name for name in sources if name not in templates]:
        losses.append(f"these templates cannot be read: {some(lost)}")
    if unrecorded := [name for name in templates if name not in sources]:
        losses.append(f"it no longer says whether these templates were removed, so they are used: {some(unrecorded)}")

    def numbers(table: str, columns: str) -> list[Any]:
        return [row for row in _rows(connection, table, columns) if all(isinstance(value, int) for value in row)]

    if not lost:  # Otherwise the learner goes through the spool again, where it may find the lost sources.
        learnt.position = max((step for (step,) in numbers("position", "step")), default=None)
    learnt.again = [step for (step,) in numbers("again", "step")]
    learnt.postponed = numbers("postponed", "step, own, other")
    learnt.fresh = [name for (name,) in _rows(connection, "fresh", "id") if isinstance(name, str)]
    return learnt, losses


def _template(connection: sqlite3.Connection, row: int, path: Path) -> Library | None:
    for (content,) in _until_damage(connection, "SELECT library FROM templates WHERE rowid = ?", row):
        with suppress(InputError, TypeError):
            return read_library(io.BytesIO(content), str(path))
    return None


def _rows(connection: sqlite3.Connection, table: str, columns: str) -> list[Any]:
    """Read a table from both ends, so that a damaged page costs only the rows on it."""
    query = f"SELECT rowid, {columns} FROM {table} NOT INDEXED ORDER BY rowid"
    rows = {row[0]: row[1:] for order in ("ASC", "DESC") for row in _until_damage(connection, f"{query} {order}")}
    return [rows[number] for number in sorted(rows)]


def _until_damage(connection: sqlite3.Connection, query: str, *values: object) -> Iterator[Any]:
    """Yield the rows of a query, and stop quietly at the first damage."""
    try:
        yield from connection.execute(query, values)
    except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
        if not _is_damage(error):
            raise
