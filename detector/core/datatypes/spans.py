"""This module holds sets of time intervals, for a single time line and for many channels."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator

Span = tuple[int, int]  # A span is a start and an end in nanoseconds. The end is not part of the span.


class Spans:
    """This is a set of times, kept as sorted intervals. Intervals that overlap or touch are merged."""

    __slots__ = ("_edges",)

    def __init__(self, spans: Iterable[Span] = ()) -> None:
        self._edges: list[int] = []
        for start, end in sorted(spans):  # Sorted spans are added at the end, which is fast for any number.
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
        """Return the part of the set that lies between `start` and `end`."""
        part, first, last = Spans(), bisect_right(self._edges, start), bisect_left(self._edges, end)
        if start < end:
            part._edges = [start] * (first % 2) + self._edges[first:last] + [end] * (last % 2)
        return part

    def touches(self, start: int, end: int) -> bool:
        """Tell whether the set holds any time from `start` up to `end`."""
        at = bisect_right(self._edges, start)
        return bool(at % 2) or (at < len(self._edges) and self._edges[at] < end)

    def reaching(self, time_ns: int) -> Span | None:
        """Return the first span that ends at this time or later, or None if there is no such span."""
        at = bisect_left(self._edges, time_ns) // 2 * 2
        return (self._edges[at], self._edges[at + 1]) if at < len(self._edges) else None

    def widened(self, margin_ns: int) -> "Spans":
        return Spans((start - margin_ns, end + margin_ns) for start, end in self)

    def coarsen(self, most: int) -> None:
        """Merge the earliest spans, filling the gaps between them, so that no more than `most` spans remain."""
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
        edges = self._edges.copy()  # The web server's threads read the set while the daemon's loop changes the set.
        return zip(edges[::2], edges[1::2], strict=True)

    def __bool__(self) -> bool:
        return bool(self._edges)


class Coverage:
    """A coverage holds a set of time intervals for each channel, such as the times for which there is data."""

    def __init__(self, rows: Iterable[tuple[str, int, int]] = ()) -> None:
        self._spans: dict[str, Spans] = {}
        for row in rows:
            self.add(*row)

    @classmethod
    def whole(cls, channels: Iterable[str], start: int, end: int) -> "Coverage":
        """Return a coverage in which each of the channels has all of the time from `start` to `end`."""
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
        """Return the part of the coverage that lies within these times."""
        return Coverage(
            (channel, *span) for channel in self.channels for span in self[channel] - (self[channel] - times)
        )

    def begins_before(self, time_ns: int) -> bool:
        return any(spans._edges[0] < time_ns for spans in self._spans.values() if spans._edges)

    def of(self, channels: Iterable[str]) -> "Coverage":
        """Return the coverage of these channels alone."""
        return Coverage((channel, *span) for channel in channels for span in self[channel])

    @property
    def channels(self) -> list[str]:
        return [channel for channel, spans in list(self._spans.items()) if spans]

    @property
    def times(self) -> Spans:
        """Return the times at which at least one channel is covered."""
        return Spans((start, end) for _, start, end in self)

    @property
    def bounds(self) -> Span:
        """Return the earliest start and the latest end of any channel, or (0, 0) if the coverage is empty."""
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
