"""This module counts and logs holes, and decides when to ask a server for their data.

A hole is a stretch of one channel that the live search has passed without having the data.
"""

import logging
import math
from collections.abc import Sequence
from typing import NamedTuple

from detector.core.datatypes.spans import Coverage
from detector.core.datatypes.timebase import NS, format_time
from detector.core.io.errors import some

log = logging.getLogger(__name__)

_LONGEST_DELAY_SECONDS = 600.0
_RARER = 4


class HoleLog:
    """A hole log counts the holes that the live search leaves, and warns when a hole begins and when it ends."""

    def __init__(self) -> None:
        self.count, self.seconds = 0, 0.0  # Both numbers are summed over the channels.
        # This gives the time, in nanoseconds, at which each silent channel fell silent.
        self._open: dict[str, int] = {}

    def note(self, holes: Coverage, start_ns: int, end_ns: int) -> None:
        """Count and log the holes in the time from `start_ns` to `end_ns`, which the live search has just passed."""
        earlier, self._open = {name: since for name, since in self._open.items() if since < start_ns}, {}
        silent, closed = list[tuple[str, int, int]](), list[tuple[str, int, int]]()
        for channel, start, end in holes:
            self.seconds += (end - start) / NS
            goes_on = start == start_ns and channel in earlier
            self.count += not goes_on
            start = earlier.pop(channel) if goes_on else start
            if end < end_ns:
                closed.append((channel, start, end))
            else:
                self._open[channel] = start
                silent += [] if goes_on else [(channel, start, end)]
        closed += [(channel, start, start_ns) for channel, start in earlier.items()]
        if silent:
            names, start, _ = _summary(silent)
            log.warning("%s: silent since %s, and no longer waited for", names, format_time(start))
        if closed:
            names, start, end = _summary(closed)
            span = f"{(end - start) / NS:g} s from {format_time(start)} to {format_time(end)}"
            log.warning("%s: a hole of %s; it is searched if its data still comes, or by 'backfill'", names, span)


def _summary(holes: Sequence[tuple[str, int, int]]) -> tuple[str, int, int]:
    names, starts, ends = zip(*holes, strict=True)
    return some(sorted(set(names)), 16), min(starts), max(ends)


class _Request(NamedTuple):
    holes: Coverage
    made_at: float
    seconds: float  # The request is repeated after this many seconds.


class HoleRequests:
    """This is the schedule by which the servers are asked for the data of holes.

    Each hole is asked for when the hole has ended, and after each new connection. The request is then repeated ever
    more rarely, because a station may send its backlog hours later, and not every server passes a backlog on unasked. A
    network connection that keeps losing packets would keep the server busy, so all requests wait longer in that case.
    """

    def __init__(self, pause_seconds: float) -> None:
        self._pause_seconds = self._delay_seconds = pause_seconds
        self._requests: list[_Request] = []
        self._connections, self._fresh, self._looked_at = 0, False, -math.inf

    def is_due(self, connections: int, now: float) -> bool:
        """Tell whether it is time to call `choose`. A change in the count of `connections` restarts the schedule."""
        if connections != self._connections:
            self._requests, self._connections, self._fresh = [], connections, True
            self._delay_seconds = self._pause_seconds
        return now - self._looked_at >= self._delay_seconds

    def choose(self, missing: Coverage, position_ns: int, now: float) -> Coverage:
        """Return the part of the `missing` data to ask for now. A hole that reaches `position_ns` has not ended yet."""
        ended = Coverage(row for row in missing if row[2] != position_ns)
        new, chosen, waiting = Coverage(ended), Coverage(missing if self._fresh else ()), []
        for holes, made_at, seconds in self._requests:
            if holes := holes & ended:
                new -= holes
                due = now - made_at >= seconds
                chosen |= holes if due else Coverage()
                waiting.append(_Request(holes, now, _RARER * seconds) if due else _Request(holes, made_at, seconds))
        chosen |= new
        self._requests = [*waiting, _Request(new, now, _RARER * self._pause_seconds)]
        self._fresh, self._looked_at = False, now
        self._delay_seconds = min(2 * self._delay_seconds, _LONGEST_DELAY_SECONDS) if chosen else self._pause_seconds
        return chosen
