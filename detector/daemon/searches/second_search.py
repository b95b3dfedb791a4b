"""Stretches searched again, because data has come for them since."""

from collections.abc import Iterator

from detector.core.datatypes.spans import Coverage, Span, Spans
from detector.core.datatypes.timebase import LIMIT_NS, Grid
from detector.daemon.searches.sweep import Sweep, SweepResult, margin_ns
from detector.daemon.state.spool import Spool
from detector.search.search import Search

_LONGEST_SAMPLES, _LONGEST_SAMPLES_IN_ALL = 2**18, 2**24


def stretches(times: Spans, search: Search) -> Iterator[Span]:
    """Those that hold the times. Near ones are one, since each costs its margins, and a long one comes in parts."""
    margin, samples = margin_ns(search), _LONGEST_SAMPLES_IN_ALL // len(search.library.channels)
    longest_ns = max(Grid(search.config.sampling_rate).time_ns(min(samples, _LONGEST_SAMPLES)), 4 * margin)
    for start, end in times.widened(2 * margin):
        start, end = start + 2 * margin, end - 2 * margin
        yield from ((at, min(at + longest_ns, end)) for at in range(start, end, longest_ns))


class SecondSearch:
    """Of all the detections in which the data of one stretch has a say."""

    def __init__(self, search: Search, spool: Spool, late: Coverage, step_seconds: float | None = None) -> None:
        self.late, times, margin = late, list(late.times), margin_ns(search)
        self.start_ns, self.end_ns = times[0][0] - margin, times[-1][1] + margin
        self._sweep = Sweep(search, spool, self.start_ns, step_seconds)
        self.steps = self._sweep.to_the_end(min(self.end_ns + self._sweep.context_ns, LIMIT_NS))

    def outcome(self) -> SweepResult:
        """Once all `steps` are taken."""
        return self._sweep.outcome(self.end_ns)
