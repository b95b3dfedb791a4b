"""Holes are counted, logged, and asked for."""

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
    def __init__(self) -> None:
        self.count, self.seconds = 0, 0.0  # Both are summed over the channels.
        self._open: dict[str, int] = {}  # Since when each silent channel has been so.

    def note(self, holes: Coverage, start_ns: int, end_ns: int) -> None:
        """The holes in the time that the live search has just passed."""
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
    seconds: float  # Until it is made again.


class HoleRequests:
    """Each hole is asked for when it has ended, and after each new connection.

    It is then asked for ever more rarely, as a station may send its backlog hours later, which not every server
    passes on by itself. A link that keeps losing packets would keep the server busy, so all requests wait longer then.
    """

    def __init__(self, pause_seconds: float) -> None:
        self._pause_seconds = self._delay_seconds = pause_seconds
        self._requests: list[_Request] = []
        self._connections, self._fresh, self._looked_at = 0, False, -math.inf

    def is_due(self, connections: int, now: float) -> bool:
        if connections != self._connections:
            self._requests, self._connections, self._fresh = [], connections, True
            self._delay_seconds = self._pause_seconds
        return now - self._looked_at >= self._delay_seconds

    def choose(self, missing: Coverage, position_ns: int, now: float) -> Coverage:
        """What to ask for, of all that is `missing`."""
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
