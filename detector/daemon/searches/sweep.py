"""This module feeds a `Detector` from the spool in time order, for the live search and for repeated searches."""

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
    """Return the greatest distance in time at which a sample can affect a detection or its declustering."""
    return context_ns(search.config, search.library) + to_ns(search.config.detection.min_separation)


class SweepResult(NamedTuple):
    """This holds the detections of a search from `start_ns` up to `end_ns`, and the times for which it had data."""

    start_ns: int
    end_ns: int
    detections: list[Detection]
    had: Coverage  # The sweep had this data, of the searched time and of `context_ns` around that time.
    context_ns: int


class Sweep:
    """A sweep is one pass of a `Detector` over the spool's data, forwards in time and one block at a time."""

    def __init__(self, search: Search, spool: Spool, start_ns: int, step_seconds: float | None = None) -> None:
        """Prepare to find the detections from `start_ns` on.

        With `step_seconds`, the blocks are sized so that each takes about that long to search.
        """
        self.detector = Detector.on(search, ordered=True)
        self.context_ns = context_ns(search.config, search.library)
        self.settled_ns = start_ns  # The results that `outcome` has returned reach up to this time.
        self.read_ns = start_ns - self.context_ns  # The spool has been read up to this time.
        self.had = Coverage()
        self.found: list[Detection] = []
        self._spool, self._channels = spool, set(search.library.channels)
        self._hop_ns = Grid(search.config.sampling_rate).time_ns(search.config.hop_samples)
        self._step_seconds, self._step_hops = step_seconds, _FIRST_STEP_HOPS if step_seconds else BLOCK_HOPS
        self._flushed = False

    @property
    def certain_ns(self) -> int:
        """Return the time before which every detection has been found."""
        certain_ns = LIMIT_NS if self._flushed else self.detector.certain_ns
        return self.settled_ns if certain_ns is None else max(certain_ns, self.settled_ns)

    @property
    def wanted_ns(self) -> int:
        """Return the time beyond which the data must reach before another hop can be searched."""
        awaited_ns = self.detector.awaited_ns
        return self.read_ns if awaited_ns is None else max(awaited_ns, self.read_ns)

    def step(self, end_ns: int) -> Iterator[None]:
        """Search the next block of the data before `end_ns`. The generator yields while the spool's files are read."""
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
        """Search all remaining data as if the data ended at `end_ns`, and yield after each block."""
        while (next_ns := self._spool.next_ns(self.read_ns)) is not None and next_ns < end_ns:
            yield from self.step(end_ns)
            yield
        self._keep(self.detector.flush())
        self._flushed = True

    def outcome(self, end_ns: int = LIMIT_NS) -> SweepResult:
        """Return the detections that have become final since the last call, up to `end_ns` at most."""
        start_ns, self.settled_ns = self.settled_ns, min(end_ns, self.certain_ns)
        found = [detection for detection in self.found if detection.time_ns < self.settled_ns]
        had, self.found = self.had, self.found[len(found) :]
        self.had = had.within(self.settled_ns - self.context_ns, LIMIT_NS)
        if not self._flushed:  # Unread data cannot affect the certain detections, and so does not count as lacking.
            had |= Coverage.whole(self._channels, self.read_ns, LIMIT_NS)
        return SweepResult(start_ns, self.settled_ns, found, had, self.context_ns)

    def _keep(self, detections: list[Detection]) -> None:
        self.found += [detection for detection in detections if detection.time_ns >= self.settled_ns]


def stretches(times: Spans, search: Search) -> Iterator[Span]:
    """Yield the stretches in which these times are to be searched.

    Times that lie close together share a stretch, since each stretch needs extra data to be searched on either side. A
    long stretch is divided.
    """
    margin, samples = margin_ns(search), _LONGEST_SAMPLES_IN_ALL // len(search.library.channels)
    longest_ns = max(Grid(search.config.sampling_rate).time_ns(min(samples, _LONGEST_SAMPLES)), 4 * margin)
    for start, end in times.widened(2 * margin):
        start, end = start + 2 * margin, end - 2 * margin
        yield from ((at, min(at + longest_ns, end)) for at in range(start, end, longest_ns))


class SecondSearch:
    """A second search finds anew all the detections that one stretch of `late` data can affect.

    The caller runs the search by exhausting the generator `steps`.
    """

    def __init__(self, search: Search, spool: Spool, late: Coverage, step_seconds: float | None = None) -> None:
        self.late, times, margin = late, list(late.times), margin_ns(search)
        self.start_ns, self.end_ns = times[0][0] - margin, times[-1][1] + margin
        self._sweep = Sweep(search, spool, self.start_ns, step_seconds)
        self.steps = self._sweep.to_the_end(min(self.end_ns + self._sweep.context_ns, LIMIT_NS))

    def outcome(self) -> SweepResult:
        """Return the detections of the search. The generator `steps` must have been exhausted first."""
        return self._sweep.outcome(self.end_ns)
