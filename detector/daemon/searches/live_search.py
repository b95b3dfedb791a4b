"""This module holds the live search, which searches the newest data as soon as all awaited channels have it."""

import math
from collections.abc import Iterator

from detector.core.datatypes.spans import Coverage
from detector.core.datatypes.timebase import LIMIT_NS, Grid
from detector.daemon.holes import HoleLog
from detector.daemon.searches.sweep import Sweep, margin_ns
from detector.daemon.state.ledger import Ledger
from detector.daemon.state.spool import Spool
from detector.search.search import Search

_COMMIT_SECONDS = 1.0


class LiveSearch:
    """A live search reads the newest data from the spool, and commits detections and holes as it advances.

    The search begins somewhat before the time that the last search had reached, so it finds every detection that data
    after that time can affect. A restart, a reload or the return of an ended stream therefore only needs a new
    `LiveSearch`.
    """

    def __init__(self, search: Search, spool: Spool, ledger: Ledger, position_ns: int, earliest_ns: int) -> None:
        """Prepare to search from `position_ns` on. No detection before `earliest_ns` is reported."""
        self.position_ns = position_ns
        self.sweep = Sweep(search, spool, max(position_ns - margin_ns(search), earliest_ns))
        first_hop = Grid(search.config.sampling_rate).index(position_ns) // search.config.hop_samples
        self.sweep.detector.counted_hops = range(first_hop, LIMIT_NS)
        self._ledger, self._channels = ledger, search.library.channels
        self._committed_at = -math.inf
        ledger.forget_holes(position_ns)

    def step(self, horizon_ns: int) -> bool:
        """Search the next block of data before `horizon_ns`, and return whether there was anything to search."""
        if can_search := horizon_ns > self.sweep.wanted_ns:
            for _ in self.sweep.step(horizon_ns):
                pass
        return can_search

    def is_due(self, now: float) -> bool:
        """Tell whether to commit: the final results reach further, and a detection waits or a second has passed."""
        waited = now - self._committed_at >= _COMMIT_SECONDS
        return self.sweep.certain_ns > self.sweep.settled_ns and bool(self.sweep.found or waited)

    def commit(self, now: float, holes: HoleLog, unasked: Coverage) -> Coverage:
        """Store the final detections and the holes, and return the data that needs no further search.

        `unasked` is the time before each channel's first record in a new state folder, which does not become a hole.
        """
        outcome, self._committed_at = self.sweep.outcome(), now
        span = self.position_ns, max(self.position_ns, outcome.end_ns)
        searched, passed = outcome.had.within(*span), Coverage.whole(self._channels, *span) - unasked
        settled, missing = self._ledger.enter_live(outcome, searched, passed, span[1])
        if span[0] < span[1]:
            holes.note(missing, *span)
        self.position_ns = span[1]
        return settled

    def end(self) -> Iterator[Coverage]:
        """Search the remaining data as the end of the stream, in steps that each yield the data that is now done.

        The time from which a restart resumes does not move, because the stream may still go on.
        """
        for _ in self.sweep.to_the_end():
            yield Coverage()
        outcome = self.sweep.outcome()
        searched = outcome.had.within(self.position_ns, LIMIT_NS)
        yield self._ledger.enter_live(outcome, searched, Coverage(), None).settled
