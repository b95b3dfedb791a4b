"""This module serves the HTTP routes that list detections, revisions, searched times and holes.

Each route turns a query into a `Listing`, or raises ValueError. A listing is read and sent in parts, so that a client
costs little memory however long the answer is. The database is opened anew for each part, because a read that stayed
open for a slow client would make the write-ahead log grow.
"""

import json
import re
from array import array
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from detector.core.datatypes.timebase import LIMIT_NS, format_time, parse_time
from detector.daemon.state.span_table import SpanTable
from detector.daemon.state.store import Store, reading

_MOST = 10_000
_PART_BYTES = 2**16
_ROWS_A_READ = 4  # A detection on hundreds of channels is as large as a whole part.
_SPANS_A_PART = 500

Query = dict[str, str]
# A listing takes the state folder, and yields JSON objects a part at a time.
Listing = Callable[[Path], Iterator[list[str]]]
# Such a function returns a limited number of rows after a given row number, each with its number.
_Rows = Callable[[Store, int, int], list[tuple[int, str]]]


def json_array(listing: Listing, state: Path) -> Iterator[tuple[bytes, bool]]:
    """Yield the listing as the parts of one JSON array, each with a flag that marks the last part.

    Raises InputError if the state folder cannot be read.
    """
    parts, opening = (", ".join(items) for items in listing(state) if items), "["
    text = next(parts, "")
    for following in parts:
        yield f"{opening}{text}".encode(), False
        text, opening = following, ", "
    yield f"{opening}{text}]".encode(), True


def _detections(store: Store, after: int, limit: int) -> list[tuple[int, str]]:
    return [(found.sequence or 0, found.to_json()) for found in store.after(after, limit)]


def _revisions(store: Store, after: int, limit: int) -> list[tuple[int, str]]:
    return list(enumerate(store.revisions_after(after, limit), after + 1))


def _numbered(rows_after: _Rows, query: Query) -> Listing:
    if query.keys() - {"after", "limit"} or not all(re.fullmatch("[0-9]{1,18}", text) for text in query.values()):
        raise ValueError("the parameters are 'after' and 'limit', both whole numbers")

    def parts(state: Path) -> Iterator[list[str]]:
        after, left = int(query.get("after", 0)), min(int(query.get("limit", _MOST)), _MOST)
        while left:
            items, size = list[str](), 0
            with reading(state) as store:
                while left and size < _PART_BYTES:
                    if not store or not (rows := rows_after(store, after, min(left, _ROWS_A_READ))):
                        left = 0
                        break
                    items += [text for _, text in rows]
                    after, left, size = rows[-1][0], left - len(rows), size + sum(len(text) for _, text in rows)
            yield items

    return parts


def _spans(table: Callable[[Store], SpanTable], query: Query) -> Listing:
    if query.keys() - {"start", "end"}:
        raise ValueError("the parameters are 'start' and 'end', both times")
    start_ns = parse_time(query["start"]) if "start" in query else -LIMIT_NS
    end_ns = parse_time(query["end"]) if "end" in query else LIMIT_NS

    def columns(state: Path) -> tuple[list[str], "array[int]", "array[int]"]:
        """Return the spans' channels, starts and ends as three columns, which take little memory.

        Spans merge as the search goes on, so all spans are read at one moment.
        """
        with reading(state) as store:
            rows = table(store).latest(start_ns, end_ns, _MOST) if store else []
        names: dict[str, str] = {}
        channels = [names.setdefault(row[0], row[0]) for row in rows]
        return channels, array("q", [row[1] for row in rows]), array("q", [row[2] for row in rows])

    def parts(state: Path) -> Iterator[list[str]]:
        channels, starts, ends = columns(state)
        for first in range(0, len(channels), _SPANS_A_PART):
            yield [
                json.dumps({"channel": channels[n], "start": format_time(starts[n]), "end": format_time(ends[n])})
                for n in range(first, min(first + _SPANS_A_PART, len(channels)))
            ]

    return parts


ROUTES: dict[str, Callable[[Query], Listing]] = {
    "/detections": partial(_numbered, _detections),
    "/revisions": partial(_numbered, _revisions),
    "/coverage": partial(_spans, lambda store: store.searched),
    "/holes": partial(_spans, lambda store: store.holes),
}
