"""When to search again, and what."""

import logging
import math
from collections import deque

from detector.datatypes.spans import Coverage, Span
from detector.datatypes.timebase import LIMIT_NS, NS, format_time
from detector.engine.search import Search
from detector.service.searches.horizon import LOOK_SECONDS, pause_seconds
from detector.service.searches.second_search import SecondSearch, stretches
from detector.service.searches.sweep import margin_ns
from detector.service.state.ledger import Ledger
from detector.service.state.spool import Spool

log = logging.getLogger(__name__)

_STEP_SECONDS = 0.015  # A live packet waits for the step under way.
_STRANDED_SECONDS = 900.0  # A server has been asked, and has answered, by then.


class LateData:
    """Works off the data that the live search has passed, in rounds.

    A round waits until late data pauses, or for `max_latency`, so that a backlog is not searched station by station.
    """

    def __init__(self, search: Search, spool: Spool, ledger: Ledger, earliest_ns: int) -> None:
        self._search, self._spool, self._ledger, self._earliest_ns = search, spool, ledger, earliest_ns
        self._margin_ns, self._latency_seconds = margin_ns(search), search.config.latency_seconds
        self.stranded = Coverage()  # Late data around which the spool lacks what the first search had.
        self._strandings: deque[tuple[float, Coverage]] = deque()
        self._round: deque[Span] = deque()
        self._under_way: SecondSearch | None = None
        self._planned_at = self._begun_at = -math.inf
        self._came_at, self._waiting_since, self._newest_ns = -math.inf, math.inf, -LIMIT_NS

    def came(self, late: Coverage, now: float) -> Coverage:
        """Returns the stranded data that is now worth another try."""
        self._came_at, self._newest_ns = now, max(self._newest_ns, late.bounds[1])
        freed = self.stranded.during(late.times.widened(2 * self._margin_ns))
        self.stranded -= freed
        return freed

    def make_way(self, time_ns: int) -> None:
        """The live search takes over from this time on."""
        self._round.clear()
        if self._under_way and self._under_way.end_ns > time_ns:
            self._under_way = None

    def step(self, unsearched: Coverage, before_ns: int, now: float, *, hurry: bool) -> tuple[bool, float]:
        """Search on, among the detections before that time, and take what is done out of `unsearched`.

        Returns whether there was work, and the seconds of data that it has finished.
        """
        while self._strandings and now - self._strandings[0][0] > _STRANDED_SECONDS:
            self.stranded -= self._strandings.popleft()[1]
        if not self._under_way:
            if not self._round and (hurry or now - self._planned_at >= LOOK_SECONDS):
                self._planned_at = now
                self._plan(unsearched, before_ns - self._margin_ns, now, hurry)
            if not self._round:
                return False, 0
            if late := unsearched.within(*self._round.popleft()):
                self._under_way = SecondSearch(self._search, self._spool, late, _STEP_SECONDS)
            return True, 0
        for _ in self._under_way.steps:
            return True, 0
        done, self._under_way = self._under_way, None
        outcome = done.outcome()
        wanted = [found for found in outcome.detections if found.time_ns >= self._earliest_ns]
        entry = self._ledger.enter_second(outcome._replace(detections=wanted), done.late)
        unsearched -= done.late
        span = format_time(done.start_ns), format_time(done.end_ns)
        log.info("searched %s to %s again: %d new, %d revised", *span, len(entry.new), len(entry.revisions))
        if stranded := done.late.during(entry.doubtful):
            self.stranded |= stranded
            self._strandings.append((now, stranded))
            log.warning("late data from %s to %s is beyond the spool's reach; its hole stays open", *span)
        return True, done.late.times.total_ns / NS

    def _plan(self, unsearched: Coverage, end_ns: int, now: float, hurry: bool) -> None:
        if not unsearched.begins_before(end_ns):
            self._waiting_since = math.inf
            return
        times, self._waiting_since = unsearched.within(-LIMIT_NS, end_ns).times, min(self._waiting_since, now)
        paused = now - self._came_at >= pause_seconds(self._latency_seconds)
        # A little data costs as much as its margins. So it waits if more is about to follow, or keeps following.
        alone = self._newest_ns <= end_ns and now - self._begun_at >= self._latency_seconds
        worth_it = alone or times.total_ns >= self._margin_ns
        if hurry or (paused and worth_it) or now - self._waiting_since >= self._latency_seconds:
            self._round.extend(stretches(times, self._search))
            self._waiting_since, self._begun_at = math.inf, now
