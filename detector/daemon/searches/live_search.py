"""The search that follows the horizon."""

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
    """It begins a margin before the position, so it has all that the data from the position on has a say in.

    That is all there is to a restart, a reload, or the return of a stream that had ended.
    """

    def __init__(self, search: Search, spool: Spool, ledger: Ledger, position_ns: int, earliest_ns: int) -> None:
        """It finds nothing before `earliest_ns`."""
        self.position_ns = position_ns
        self.sweep = Sweep(search, spool, max(position_ns - margin_ns(search), earliest_ns))
        first_hop = Grid(search.config.sampling_rate).index(position_ns) // search.config.hop_samples
        self.sweep.detector.counted_hops = range(first_hop, LIMIT_NS)
        self._ledger, self._channels = ledger, search.library.channels
        self._committed_at = -math.inf
        ledger.forget_holes(position_ns)

    def step(self, horizon_ns: int) -> bool:
        """Returns whether there was anything to search."""
        if can_search := horizon_ns > self.sweep.wanted_ns:
            for _ in self.sweep.step(horizon_ns):
                pass
        return can_search

    def is_due(self, now: float) -> bool:
        """Whether to commit."""
        waited = now - self._committed_at >= _COMMIT_SECONDS
        return self.sweep.certain_ns > self.sweep.settled_ns and bool(self.sweep.found or waited)

    def commit(self, now: float, holes: HoleLog, unasked: Coverage) -> Coverage:
        """Returns what is now searched. A channel has no holes in the time that it was `unasked` for."""
        outcome, self._committed_at = self.sweep.outcome(), now
        span = self.position_ns, max(self.position_ns, outcome.end_ns)
        searched, passed = outcome.had.within(*span), Coverage.whole(self._channels, *span) - unasked
        settled, missing = self._ledger.enter_live(outcome, searched, passed, span[1])
        if span[0] < span[1]:
            holes.note(missing, *span)
        self.position_ns = span[1]
        return settled

    def end(self) -> Iterator[Coverage]:
        """Search what is left as the end of the stream, in steps. The position stays, for the stream may go on."""
        for _ in self.sweep.to_the_end():
            yield Coverage()
        outcome = self.sweep.outcome()
        searched = outcome.had.within(self.position_ns, LIMIT_NS)
        yield self._ledger.enter_live(outcome, searched, Coverage(), None).settled
