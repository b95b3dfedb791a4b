"""The outcomes of searches into the store: detections, revisions, coverage and holes, all at once."""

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

_ROUNDING = 1e-6  # Of a stored ncc.
_SLIVER_SAMPLES = 2  # So short a gap is bridged, and so much may differ where the same data comes in other records.


def is_future(time_ns: int | None) -> bool:
    return time_ns is not None and time_ns > time.time_ns()


class LedgerEntry(NamedTuple):
    new: list[Detection]
    revisions: list[Revision]
    doubtful: Spans  # Where an earlier search had data that this one lacked. Events were added there, and no more.


class LiveEntry(NamedTuple):
    """What the live search leaves behind."""

    settled: Coverage  # The data that needs no further search.
    holes: Coverage


class Ledger:
    def __init__(
        self, store: Store, config: Config, library: Library, free_space: Callable[[], bool] = lambda: False
    ) -> None:
        """`free_space` frees some of the disk, and says whether it could."""
        self.polarity = PolarityWatch()
        self._store, self._rules, self._free_space = store, config.detection, free_space
        self._channels, self._channel_set = library.channels, set(library.channels)
        least = library.thresholds(config.detection) - (math.inf if config.search.mode == "paper" else _ROUNDING)
        self._least_ncc = dict(zip(library.ids, least.tolist(), strict=True))
        self._sliver_ns = Grid(config.sampling_rate).time_ns(_SLIVER_SAMPLES)

    def enter_live(
        self, outcome: SweepResult, searched: Coverage, passed: Coverage, position_ns: int | None
    ) -> LiveEntry:
        """The live search has `searched` some of the time that it has `passed`. The rest becomes holes.

        Where the spool has lost data that was searched before, the live search lacked it. That time is reopened.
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
        """A search for the sake of `late` data. Where it is doubtful, the holes stay.

        What is `still_due` must be searched once more, for templates that have come since this search began.
        """

        def enter() -> LedgerEntry:
            entry = self._enter(outcome)
            self._mark((late & outcome.had) - late.during(entry.doubtful))
            self._store.reopened.remove(late)
            self._store.reopened.add(still_due or Coverage())
            return entry

        return self.commit(enter)

    def forget_holes(self, start_ns: int) -> None:
        """Those from this time on, which the live search is about to pass. Only a wrong clock has taken it there."""
        if holes := self._store.holes.touching(self._channels, start_ns).within(start_ns, LIMIT_NS):
            self.commit(lambda: self._store.holes.remove(holes))

    def commit(self, change: Callable[[], Result]) -> Result:
        """On a full disk, the spool gives way."""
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
            """A template or a channel that has been removed keeps its detections."""
            on_record = (beginning_ns is None or old.time_ns >= beginning_ns) and old.time_ns not in doubtful
            known = old.template in self._least_ncc and all(one.channel in self._channel_set for one in old.traces)
            return on_record and known

        def was_searched(old: Detection) -> bool:
            """One that a raised threshold hides was not."""
            return start_ns <= old.time_ns < end_ns and old.ncc >= self._least_ncc[old.template]

        stored = self._store.between(max(start_ns - separation_ns, -LIMIT_NS), min(end_ns + separation_ns, LIMIT_NS))
        new, revisions = reconcile(stored, found, self._rules, is_open, was_searched)
        for old, better in revisions:
            self._store.revise(Revision(old, better and next(self.polarity.watching([better]))))
        self._store.add(list(self.polarity.watching(new)))
        return LedgerEntry(new, revisions, doubtful)

    def _affected(self, data: Coverage, context_ns: int) -> Spans:
        """The times of the detections in which that data has a say."""
        return Spans((start, end) for _, start, end in data if end - start > self._sliver_ns).widened(context_ns)

    def _mark(self, searched: Coverage) -> None:
        self._store.searched.add(searched)
        self._store.holes.remove(searched)
        self._store.reopened.remove(searched)
