"""This module commits the result of a search to the store.

The detections, the revisions, the searched times and the holes of one result are written in one transaction.
"""

import math
import time
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from detector.analysis.repeats.polarity import PolarityWatch
from detector.core.config.schema import Config
from detector.core.datatypes.detection import Detection
from detector.core.datatypes.spans import Coverage, Spans
from detector.core.datatypes.timebase import LIMIT_NS, Grid, to_ns
from detector.daemon.searches.sweep import SweepResult
from detector.daemon.state.revision import Revision, reconcile
from detector.daemon.state.store import DiskFull, Store
from detector.templates.library import Library

Result = TypeVar("Result")

_ROUNDING = 1e-6  # A stored ncc may have been rounded by this much.
# A gap of this many samples is bridged, and the same data in other records may differ in extent by as much.
_SLIVER_SAMPLES = 2


def is_future(time_ns: int | None) -> bool:
    return time_ns is not None and time_ns > time.time_ns()


class LedgerEntry(NamedTuple):
    """This is what the result of a search has changed in the stored detections."""

    new: list[Detection]
    revisions: list[Revision]
    # At these times an earlier search had data that this search lacked. Events may have been added there, but none was
    # revised.
    doubtful: Spans


class LiveEntry(NamedTuple):
    """This tells which data a commit of the live search has finished with, and which holes the commit has stored."""

    settled: Coverage  # This data needs no further search.
    holes: Coverage


class Ledger:
    """A ledger compares the result of a search with the stored detections, and commits the difference."""

    def __init__(
        self, store: Store, config: Config, library: Library, free_space: Callable[[], bool] = lambda: False
    ) -> None:
        """Prepare to store detections of this library.

        `free_space` is called when the disk is full, and returns whether it could free any space.
        """
        self.polarity = PolarityWatch()
        self._store, self._rules, self._free_space = store, config.detection, free_space
        self._channels, self._channel_set = library.channels, set(library.channels)
        least = library.thresholds(config.detection) - (math.inf if config.search.mode == "paper" else _ROUNDING)
        self._least_ncc = dict(zip(library.ids, least.tolist(), strict=True))
        self._sliver_ns = Grid(config.sampling_rate).time_ns(_SLIVER_SAMPLES)

    def enter_live(
        self, outcome: SweepResult, searched: Coverage, passed: Coverage, position_ns: int | None
    ) -> LiveEntry:
        """Commit a result of the live search, and `position_ns`, the time from which a restart resumes.

        A position that is None or lies in the future is not stored.

        Time that the search has `passed` but not `searched` becomes holes. Where the spool has lost data that was
        searched before, the live search lacked that data, so the time is marked for another search.
        """

        def enter() -> LiveEntry:
            doubted = searched.during(self._enter(outcome).doubtful)
            self._mark(searched)
            self._store.reopened.add(doubted)
            holes, bounds = passed - searched, passed.bounds
            holes = Coverage(row for row in holes if row[2] - row[1] > self._sliver_ns or {*row} & {*bounds})
            holes -= self._store.searched.touching(holes.channels, *holes.bounds)
            self._store.holes.add(holes)
            # A position in the future comes from a wrong clock, and a restart would wait for it in silence.
            if position_ns is not None and not is_future(position_ns):
                self._store.position_ns = position_ns
            return LiveEntry(searched - doubted, holes)

        return self.commit(enter)

    def enter_second(self, outcome: SweepResult, late: Coverage, still_due: Coverage | None = None) -> LedgerEntry:
        """Commit the result of searching a stretch again because of the `late` data.

        Holes stay open where this search lacked data that an earlier search had. The data that is `still_due` is marked
        for one more search, with the templates that were added since this search began.
        """

        def enter() -> LedgerEntry:
            entry = self._enter(outcome)
            self._mark((late & outcome.had) - late.during(entry.doubtful))
            self._store.reopened.remove(late)
            self._store.reopened.add(still_due or Coverage())
            return entry

        return self.commit(enter)

    def forget_holes(self, start_ns: int) -> None:
        """Delete the holes from `start_ns` on, which the live search is about to pass again.

        Such holes exist only if a wrong clock had taken the search ahead.
        """
        if holes := self._store.holes.touching(self._channels, start_ns).within(start_ns, LIMIT_NS):
            self.commit(lambda: self._store.holes.remove(holes))

    def commit(self, change: Callable[[], Result]) -> Result:
        """Run `change` in one transaction, and return its result. On a full disk, free some space and try again."""
        while True:
            try:
                with self._store.transaction():
                    return change()
            except DiskFull:
                if not self._free_space():
                    raise

    def _enter(self, outcome: SweepResult) -> LedgerEntry:
        start_ns, end_ns, found, had, context_ns = outcome
        around = start_ns - context_ns, end_ns + context_ns
        searched = self._store.searched.touching(self._channels, *around).within(*around)
        if doubtful := self._affected(searched - had, context_ns):  # There, only new data can bring a new event.
            news = self._affected(had - searched, context_ns)
            found = [one for one in found if one.time_ns not in doubtful or one.time_ns in news]
        beginning_ns, separation_ns = self._store.beginning_ns, to_ns(self._rules.min_separation)

        def is_open(old: Detection) -> bool:
            """Tell whether a stored detection may be revised. Detections of a removed template or channel may not."""
            on_record = (beginning_ns is None or old.time_ns >= beginning_ns) and old.time_ns not in doubtful
            known = old.template in self._least_ncc and all(one.channel in self._channel_set for one in old.traces)
            return on_record and known

        def was_searched(old: Detection) -> bool:
            """Tell whether this search could have found the detection again, which a raised threshold may prevent."""
            return start_ns <= old.time_ns < end_ns and old.ncc >= self._least_ncc[old.template]

        stored = self._store.between(max(start_ns - separation_ns, -LIMIT_NS), min(end_ns + separation_ns, LIMIT_NS))
        new, revisions = reconcile(stored, found, self._rules, is_open, was_searched)
        for old, better in revisions:
            self._store.revise(Revision(old, better and next(self.polarity.watching([better]))))
        self._store.add(list(self.polarity.watching(new)))
        return LedgerEntry(new, revisions, doubtful)

    def _affected(self, data: Coverage, context_ns: int) -> Spans:
        """Return the times at which this data can affect a detection. Slivers of a sample or two are ignored."""
        return Spans((start, end) for _, start, end in data if end - start > self._sliver_ns).widened(context_ns)

    def _mark(self, searched: Coverage) -> None:
        self._store.searched.add(searched)
        self._store.holes.remove(searched)
        self._store.reopened.remove(searched)
