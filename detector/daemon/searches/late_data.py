"""This module schedules further searches of times that the live search has already passed."""

import logging
import math
from collections import deque
from dataclasses import dataclass, field

from detector.core.datatypes.spans import Coverage, Span
from detector.core.datatypes.timebase import LIMIT_NS, NS, format_time
from detector.daemon.searches.horizon import LOOK_SECONDS, pause_seconds
from detector.daemon.searches.sweep import SecondSearch, margin_ns, stretches
from detector.daemon.state.ledger import Ledger
from detector.daemon.state.spool import Spool
from detector.search.search import Search

log = logging.getLogger(__name__)

_STEP_SECONDS = 0.015  # A live packet waits for the step under way.
# After this long, a server has been asked for the context of stranded data, and has answered.
_STRANDED_SECONDS = 900.0


@dataclass
class _RunningSearch:
    """This is an unfinished search of a stretch that the live search has already passed."""

    search: SecondSearch
    ledger: Ledger  # The ledger belongs to the library with which the search began.
    # Templates that were added since the search began have yet to see this part of the data.
    reopened: Coverage = field(default_factory=Coverage)


class LateData:
    """This class searches times that the live search has passed, because data came late or templates were added.

    Late data is searched in rounds. A round waits until the late data pauses, or for `max_latency`, so that a backlog
    is not searched station by station. The search for new templates cycles through the spool, so that it does not
    restart at the oldest data with each new template. The two kinds of work take turns, one stretch at a time.
    """

    def __init__(self, search: Search, spool: Spool, ledger: Ledger, earliest_ns: int) -> None:
        self._search, self._spool, self._ledger, self._earliest_ns = search, spool, ledger, earliest_ns
        self._margin_ns = margin_ns(search)
        # Late data is stranded if the spool lacks the surrounding data that the first search had.
        self.stranded = Coverage()
        self._strandings: deque[tuple[float, Coverage]] = deque()
        self._round: deque[Span] = deque()
        self._looking_back, self._looked_back_ns = Coverage(), -LIMIT_NS
        self._late_data_is_next = True
        self._under_way: _RunningSearch | None = None
        self._planned_at = self._begun_at = -math.inf
        self._came_at, self._waiting_since, self._newest_ns = -math.inf, math.inf, -LIMIT_NS

    def use(self, search: Search, ledger: Ledger) -> None:
        """Switch to another search. If the new search only adds templates, the stretch under way is finished first."""
        if search.config != self._search.config or not set(search.library.ids) >= set(self._search.library.ids):
            self._under_way = None
        self._search, self._ledger, self._margin_ns = search, ledger, margin_ns(search)
        self.stranded, self._strandings = Coverage(), deque()

    def look_back(self, searched: Coverage, reopened: Coverage) -> None:
        """Schedule data that was `searched` before to be searched again for newly added templates.

        `reopened` is the data that has just been marked for such a search. That data stays due even if the search under
        way covers it.
        """
        self._looking_back |= searched
        if self._under_way:
            self._under_way.reopened |= reopened & self._under_way.search.late

    def came(self, late: Coverage, now: float) -> Coverage:
        """Note the arrival of late data, and return the earlier late data nearby that is now worth another search.

        That earlier data could not be searched in full, because the spool lacked the data around it.
        """
        self._came_at, self._newest_ns = now, max(self._newest_ns, late.bounds[1])
        freed = self.stranded.during(late.times.widened(2 * self._margin_ns))
        self.stranded -= freed
        return freed

    def make_way(self, time_ns: int) -> None:
        """Drop the planned and running searches that reach beyond `time_ns`, where the live search takes over."""
        self._round = deque(span for span in self._round if span[1] + self._margin_ns <= time_ns)
        if self._under_way and self._under_way.search.end_ns > time_ns:
            self._under_way = None

    def step(self, unsearched: Coverage, before_ns: int, now: float, *, hurry: bool) -> tuple[bool, float]:
        """Search briefly for detections before `before_ns`, and remove finished data from `unsearched`.

        Returns whether there was work, and the seconds of data that this call has finished.
        """
        while self._strandings and now - self._strandings[0][0] > _STRANDED_SECONDS:
            self.stranded -= self._strandings.popleft()[1]
        if not self._under_way:
            if not (span := self._next_stretch(unsearched, before_ns - self._margin_ns, now, hurry)):
                return False, 0
            if late := unsearched.within(*span):
                self._under_way = _RunningSearch(
                    SecondSearch(self._search, self._spool, late, _STEP_SECONDS), self._ledger
                )
            return True, 0
        for _ in self._under_way.search.steps:
            return True, 0
        done, self._under_way = self._under_way, None
        return True, self._enter(done, unsearched, now)

    def _enter(self, done: _RunningSearch, unsearched: Coverage, now: float) -> float:
        outcome, late = done.search.outcome(), done.search.late
        wanted = [found for found in outcome.detections if found.time_ns >= self._earliest_ns]
        entry = done.ledger.enter_second(outcome._replace(detections=wanted), late, done.reopened)
        unsearched -= late - done.reopened
        self._looking_back -= late
        self._looking_back |= done.reopened
        span = format_time(done.search.start_ns), format_time(done.search.end_ns)
        log.info("searched %s to %s again: %d new, %d revised", *span, len(entry.new), len(entry.revisions))
        if stranded := late.during(entry.doubtful):
            self.stranded |= stranded
            self._strandings.append((now, stranded))
            log.warning("late data from %s to %s is beyond the spool's reach; its hole stays open", *span)
        return late.times.total_ns / NS

    def _next_stretch(self, unsearched: Coverage, end_ns: int, now: float, hurry: bool) -> Span | None:
        self._looking_back &= unsearched
        if not self._round and (hurry or now - self._planned_at >= LOOK_SECONDS):
            self._planned_at = now
            self._plan(unsearched - self._looking_back if self._looking_back else unsearched, end_ns, now, hurry)
        if not (self._round and self._late_data_is_next) and (span := self._next_look_back(end_ns, hurry)):
            self._late_data_is_next, self._looked_back_ns = True, span[1]
            return span
        self._late_data_is_next = not self._round
        return self._round.popleft() if self._round else None

    def _next_look_back(self, end_ns: int, hurry: bool) -> Span | None:
        """Return the next stretch before `end_ns` to search again for newly added templates, or None.

        The extra data that is read on either side dominates the cost of a short stretch, so a short stretch that ends
        at `end_ns` is left to grow.
        """
        for start_ns in (self._looked_back_ns, -LIMIT_NS) if self._looking_back else ():
            span = next(stretches(self._looking_back.within(start_ns, end_ns).times, self._search), None)
            if span and (hurry or span[1] < end_ns or span[1] - span[0] >= self._margin_ns):
                return span
        return None

    def _plan(self, late: Coverage, end_ns: int, now: float, hurry: bool) -> None:
        """Queue the late data before `end_ns` for searching, unless it is better to wait for more late data."""
        if not late.begins_before(end_ns):
            self._waiting_since = math.inf
            return
        times, self._waiting_since = late.within(-LIMIT_NS, end_ns).times, min(self._waiting_since, now)
        latency_seconds = self._search.config.latency_seconds
        paused = now - self._came_at >= pause_seconds(latency_seconds)
        # A little data costs as much as its margins, so the round waits if more data is about to come or keeps coming.
        alone = self._newest_ns <= end_ns and now - self._begun_at >= latency_seconds
        worth_it = alone or times.total_ns >= self._margin_ns
        if hurry or (paused and worth_it) or now - self._waiting_since >= latency_seconds:
            self._round.extend(stretches(times, self._search))
            self._waiting_since, self._begun_at = math.inf, now
