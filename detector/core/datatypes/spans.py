"""Sets of times."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator

Span = tuple[int, int]  # From a start up to an end, in nanoseconds.


class Spans:
    """Spans in order, of which no two touch."""

    __slots__ = ("_edges",)

    def __init__(self, spans: Iterable[Span] = ()) -> None:
        self._edges: list[int] = []
        for start, end in sorted(spans):  # In order, each one is appended, however many there are.
            self.add(start, end)

    def add(self, start: int, end: int) -> None:
        if start < end:
            first, last = bisect_left(self._edges, start), bisect_right(self._edges, end)
            self._edges[first:last] = [start] * (1 - first % 2) + [end] * (1 - last % 2)

    def remove(self, start: int, end: int) -> None:
        if start < end:
            first, last = bisect_left(self._edges, start), bisect_right(self._edges, end)
            self._edges[first:last] = [start] * (first % 2) + [end] * (last % 2)

    def within(self, start: int, end: int) -> "Spans":
        part, first, last = Spans(), bisect_right(self._edges, start), bisect_left(self._edges, end)
        if start < end:
            part._edges = [start] * (first % 2) + self._edges[first:last] + [end] * (last % 2)
        return part

    def touches(self, start: int, end: int) -> bool:
        at = bisect_right(self._edges, start)
        return bool(at % 2) or (at < len(self._edges) and self._edges[at] < end)

    def reaching(self, time_ns: int) -> Span | None:
        """The first span that ends at this time or later."""
        at = bisect_left(self._edges, time_ns) // 2 * 2
        return (self._edges[at], self._edges[at + 1]) if at < len(self._edges) else None

    def widened(self, margin_ns: int) -> "Spans":
        return Spans((start - margin_ns, end + margin_ns) for start, end in self)

    def coarsen(self, most: int) -> None:
        """Join the earliest spans, with the gaps between them, so that at most so many spans remain."""
        if len(self._edges) > 2 * most:
            del self._edges[1 : 1 - 2 * most]

    @property
    def total_ns(self) -> int:
        return sum(end - start for start, end in self)

    def __sub__(self, other: "Spans") -> "Spans":
        rest = Spans()
        rest._edges = self._edges.copy()
        for start, end in other.within(self._edges[0], self._edges[-1]) if self else ():
            rest.remove(start, end)
        return rest

    def __contains__(self, time_ns: int) -> bool:
        return bool(bisect_right(self._edges, time_ns) % 2)

    def __iter__(self) -> Iterator[Span]:
        edges = self._edges.copy()  # The web server's threads read while the loop writes.
        return zip(edges[::2], edges[1::2], strict=True)

    def __bool__(self) -> bool:
        return bool(self._edges)


class Coverage:
    """The times of each channel."""

    def __init__(self, rows: Iterable[tuple[str, int, int]] = ()) -> None:
        self._spans: dict[str, Spans] = {}
        for row in rows:
            self.add(*row)

    @classmethod
    def whole(cls, channels: Iterable[str], start: int, end: int) -> "Coverage":
        return cls((channel, start, end) for channel in channels)

    def add(self, channel: str, start: int, end: int) -> None:
        if channel not in self._spans:
            self._spans[channel] = Spans()
        self._spans[channel].add(start, end)

    def within(self, start: int, end: int) -> "Coverage":
        part = Coverage()
        part._spans = {channel: spans.within(start, end) for channel, spans in list(self._spans.items())}
        return part

    def during(self, times: Spans) -> "Coverage":
        return Coverage(
            (channel, *span) for channel in self.channels for span in self[channel] - (self[channel] - times)
        )

    def begins_before(self, time_ns: int) -> bool:
        return any(spans._edges[0] < time_ns for spans in self._spans.values() if spans._edges)

    def of(self, channels: Iterable[str]) -> "Coverage":
        return Coverage((channel, *span) for channel in channels for span in self[channel])

    @property
    def channels(self) -> list[str]:
        return [channel for channel, spans in list(self._spans.items()) if spans]

    @property
    def times(self) -> Spans:
        """When any channel is covered."""
        return Spans((start, end) for _, start, end in self)

    @property
    def bounds(self) -> Span:
        """The earliest start and the latest end."""
        edges = [spans._edges for spans in self._spans.values() if spans]
        return (min(row[0] for row in edges), max(row[-1] for row in edges)) if edges else (0, 0)

    def __getitem__(self, channel: str) -> Spans:
        return self._spans.get(channel) or Spans()

    def __ior__(self, other: "Coverage") -> "Coverage":
        for row in other:
            self.add(*row)
        return self

    def __isub__(self, other: "Coverage") -> "Coverage":
        for channel, start, end in other:
            self[channel].remove(start, end)
        return self

    def __sub__(self, other: "Coverage") -> "Coverage":
        rest = Coverage()
        rest._spans = {channel: spans - other[channel] for channel, spans in self._spans.items()}
        return rest

    def __and__(self, other: "Coverage") -> "Coverage":
        return self - (self - other)

    def __iter__(self) -> Iterator[tuple[str, int, int]]:
        return ((channel, *span) for channel, spans in list(self._spans.items()) for span in spans)

    def __bool__(self) -> bool:
        return any(self._spans.values())
