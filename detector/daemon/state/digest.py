"""This module reads summaries of the store for the live page and the report.

SQLite builds each summary as one JSON text, and does so without holding Python's interpreter lock.
"""

import json
import sqlite3
from collections.abc import Sequence
from typing import Any

import numpy as np

from detector.core.datatypes.arrays import I64

_FIELDS = "'$.template', '$.ncc', '$.magnitude', '$.relative_magnitude', '$.channels', '$.template_time'"
_ROW = f"json_group_array(json_array(sequence, time_ns, json_extract(json, {_FIELDS})))"
_SPAN_TABLES = ("searched", "holes")

# A row is the sequence number, the time, and [template, ncc, magnitude, relative magnitude, channels, template time].
Row = tuple[int, int, list[Any]]


class StoreDigest:
    """A digest reads the main fields of many detections, revisions or spans from the store in a single query."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection

    def after(self, sequence: int, limit: int) -> list[Row]:
        """Return the rows of the first `limit` detections whose sequence numbers are greater than `sequence`."""
        return self._rows("WHERE sequence > ? ORDER BY sequence LIMIT ?", sequence, limit)

    def last(self, limit: int) -> list[Row]:
        """Return the rows of the `limit` detections that were stored last, in the order of their sequence numbers."""
        return self._rows("ORDER BY sequence DESC LIMIT ?", limit)

    def numbered(self, sequences: Sequence[int]) -> list[Row]:
        """Return the rows of the detections with these sequence numbers, except for retracted detections."""
        return self._rows("WHERE sequence IN (SELECT value FROM json_each(?))", json.dumps(list(sequences)))

    def revised(self, after: int, limit: int) -> list[tuple[int, str, str]]:
        """Return up to `limit` revisions after number `after`.

        Each is the revised detection's sequence number, its id before the revision, and "changed" or "retracted".
        """
        fields = "json_extract(json, '$.sequence', '$.id', '$.action')"
        rows = self._list(f"json({fields})", "revisions WHERE revision > ? ORDER BY revision LIMIT ?", after, limit)
        return [(sequence, name, action) for sequence, name, action in rows]

    def record_bounds(self) -> tuple[int, int] | None:
        """Return the first and last time that is on record as searched or as a hole.

        The result is None if nothing is on record, as in a database of version 1.
        """
        if not self._connection.execute("SELECT 1 FROM sqlite_master WHERE name = 'searched'").fetchone():
            return None
        both = " UNION ALL ".join(f"SELECT min(start_ns) AS a, max(end_ns) AS b FROM {name}" for name in _SPAN_TABLES)
        start_ns, end_ns = self._connection.execute(f"SELECT min(a), max(b) FROM ({both})").fetchone()
        return None if start_ns is None else (start_ns, end_ns)

    def channels(self) -> list[str]:
        """Return the channels that have any searched time or any hole on record."""
        both = " UNION ".join(f"SELECT channel FROM {name}" for name in _SPAN_TABLES)
        return sorted(self._list("channel", f"({both})"))

    def spans(self, table: str, channel: str, start_ns: int, end_ns: int) -> I64:
        """Return the channel's spans in the table 'searched' or 'holes' that overlap this time.

        The array has one row for each span, in time order, with the start and the end in nanoseconds.
        """
        rows = f"{table} WHERE channel = ? AND end_ns > ? AND start_ns < ?"
        spans = np.array(self._list("json_array(start_ns, end_ns)", rows, channel, start_ns, end_ns), np.int64)
        return np.sort(spans.reshape(-1, 2), axis=0)

    def _rows(self, clauses: str, *values: object) -> list[Row]:
        (text,) = self._connection.execute(
            f"SELECT {_ROW} FROM (SELECT * FROM detections {clauses})", values
        ).fetchone()
        return sorted(map(tuple, json.loads(text)))

    def _list(self, item: str, rows: str, *values: object) -> list[Any]:
        query = f"SELECT json_group_array({item}) FROM (SELECT * FROM {rows})"
        items: list[Any] = json.loads(self._connection.execute(query, values).fetchone()[0])
        return items
