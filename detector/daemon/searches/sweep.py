"""A detector's pass over the spool. The live search is one, and so is each second search."""

import time
from collections.abc import Iterator
from typing import NamedTuple

from detector.core.datatypes.detection import Detection
from detector.core.datatypes.spans import Coverage, Span, Spans
from detector.core.datatypes.timebase import LIMIT_NS, Grid, to_ns
from detector.daemon.state.spool import Spool
from detector.search.detector import Detector, context_ns
from detector.search.kernels.pairs import BLOCK_HOPS
from detector.search.search import Search

_FIRST_STEP_HOPS = 4
_LONGEST_SAMPLES, _LONGEST_SAMPLES_IN_ALL = 2**18, 2**24


def margin_ns(search: Search) -> int:
    """A sample has no say in detections further from it than this, nor in which of them stand for the same event."""
    return context_ns(search.config, search.library) + to_ns(search.config.detection.min_separation)


class SweepResult(NamedTuple):
    """What a search has found from `start_ns` up to `end_ns`."""

    start_ns: int
    end_ns: int
    detections: list[Detection]
    had: Coverage  # The data that it had, of that time and of `context_ns` around it.
    context_ns: int


class Sweep:
    def __init__(self, search: Search, spool: Spool, start_ns: int, step_seconds: float | None = None) -> None:
        """It finds the detections from `start_ns` on. With `step_seconds`, it sizes its steps to take that long."""
        self.detector = Detector.on(search, ordered=True)
        self.context_ns = context_ns(search.config, search.library)
        self.settled_ns = start_ns  # The outcomes so far reach up to here.
        self.read_ns = start_ns - self.context_ns  # It has read the spool up to here.
        self.had = Coverage()
        self.found: list[Detection] = []
        self._spool, self._channels = spool, set(search.library.channels)
        self._hop_ns = Grid(search.config.sampling_rate).time_ns(search.config.hop_samples)
        self._step_seconds, self._step_hops = step_seconds, _FIRST_STEP_HOPS if step_seconds else BLOCK_HOPS
        self._flushed = False

    @property
    def certain_ns(self) -> int:
        """Every detection before this time has been found."""
        certain_ns = LIMIT_NS if self._flushed else self.detector.certain_ns
        return self.settled_ns if certain_ns is None else max(certain_ns, self.settled_ns)

    @property
    def wanted_ns(self) -> int:
        """It takes data beyond this time to complete another hop."""
        awaited_ns = self.detector.awaited_ns
        return self.read_ns if awaited_ns is None else max(awaited_ns, self.read_ns)

    def step(self, end_ns: int) -> Iterator[None]:
        """Search some more of the data before that time. It pauses while it reads files."""
        next_ns = self._spool.next_ns(self.read_ns)
        stop_ns = end_ns if next_ns is None else min(end_ns, next_ns + self._step_hops * self._hop_ns)
        yield from self._spool.load(self.read_ns, stop_ns)
        began = time.perf_counter()
        packets = [packet for packet in self._spool.read(self.read_ns, stop_ns) if packet.channel in self._channels]
        self.had |= self._spool.received.within(self.read_ns, stop_ns).of(self._channels)
        self.read_ns = stop_ns
        if stop_ns < LIMIT_NS:
            self._keep(self.detector.settle(stop_ns, packets))
        if self._step_seconds and packets:
            fitting = self._step_hops * self._step_seconds / (time.perf_counter() - began)
            self._step_hops = max(1, min(round(fitting), 2 * self._step_hops, BLOCK_HOPS))

    def to_the_end(self, end_ns: int = LIMIT_NS) -> Iterator[None]:
        """Search, in steps, as if the data ended there."""
        while (next_ns := self._spool.next_ns(self.read_ns)) is not None and next_ns < end_ns:
            yield from self.step(end_ns)
            yield
        self._keep(self.detector.flush())
        self._flushed = True

    def outcome(self, end_ns: int = LIMIT_NS) -> SweepResult:
        """What has become certain since the last outcome, up to that time at most."""
        start_ns, self.settled_ns = self.settled_ns, min(end_ns, self.certain_ns)
        found = [detection for detection in self.found if detection.time_ns < self.settled_ns]
        had, self.found = self.had, self.found[len(found) :]
        self.had = had.within(self.settled_ns - self.context_ns, LIMIT_NS)
        if not self._flushed:  # What it has yet to read has no say in what is certain.
            had |= Coverage.whole(self._channels, self.read_ns, LIMIT_NS)
        return SweepResult(start_ns, self.settled_ns, found, had, self.context_ns)

    def _keep(self, detections: list[Detection]) -> None:
        self.found += [detection for detection in detections if detection.time_ns >= self.settled_ns]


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
