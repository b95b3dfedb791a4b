"""This module stores a `Coverage`, which is a set of time spans for each channel, in a table of the database."""

import sqlite3
from collections.abc import Iterable

from detector.core.datatypes.spans import Coverage
from detector.core.datatypes.timebase import LIMIT_NS


class SpanTable:
    """A span table holds time spans of channels in SQLite. Spans of one channel that touch are merged."""

    def __init__(self, connection: sqlite3.Connection, name: str) -> None:
        self._connection, self._name = connection, name

    @staticmethod
    def schema(name: str) -> str:
        """Return the SQL statement that creates a span table of this name."""
        columns = "channel TEXT NOT NULL, start_ns INTEGER NOT NULL, end_ns INTEGER NOT NULL"
        return f"CREATE TABLE {name} ({columns}, PRIMARY KEY (channel, end_ns)) WITHOUT ROWID;"

    def touching(self, channels: Iterable[str], start_ns: int = -LIMIT_NS, end_ns: int = LIMIT_NS) -> Coverage:
        """Return the channels' spans that overlap or adjoin this time, without cutting the spans."""
        query = f"SELECT * FROM {self._name} WHERE channel = ? AND end_ns >= ? AND start_ns <= ?"
        bounds = max(start_ns, -LIMIT_NS), min(end_ns, LIMIT_NS)
        return Coverage(row for channel in channels for row in self._connection.execute(query, [channel, *bounds]))

    def latest(self, start_ns: int, end_ns: int, limit: int) -> list[tuple[str, int, int]]:
        """Return the last `limit` spans of any channel that overlap this time, in the order of their ends."""
        query = f"SELECT * FROM {self._name} WHERE end_ns > ? AND start_ns < ? ORDER BY end_ns DESC, channel LIMIT ?"
        return self._connection.execute(query, [start_ns, end_ns, limit]).fetchall()[::-1]

    @property
    def seconds(self) -> float:
        """Return the length of all spans in seconds, summed over the channels."""
        return float(self._connection.execute(f"SELECT total(end_ns - start_ns) / 1e9 FROM {self._name}").fetchone()[0])

    def add(self, coverage: Coverage) -> None:
        for channel in coverage.channels:
            old = self._around(channel, coverage)
            new = Coverage(old)
            new |= coverage.of([channel])
            self._replace(old, new)

    def remove(self, coverage: Coverage) -> None:
        for channel in coverage.channels:
            if old := self._around(channel, coverage):
                self._replace(old, old - coverage)

    def _around(self, channel: str, coverage: Coverage) -> Coverage:
        spans = list(coverage[channel])
        return self.touching([channel], spans[0][0], spans[-1][1])

    def _replace(self, old: Coverage, new: Coverage) -> None:
        before, after = set(old), set(new)
        delete = f"DELETE FROM {self._name} WHERE channel = ? AND start_ns = ? AND end_ns = ?"
        self._connection.executemany(delete, before - after)
        self._connection.executemany(f"INSERT INTO {self._name} VALUES (?, ?, ?)", after - before)
