"""This module provides the pool of threads on which computations run in parallel.

Kernels, FFTs and the encoder are single-threaded and release the GIL. All their parallelism comes from this pool, so no
two libraries' pools compete for the cores.
"""

import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Result = TypeVar("Result")


def usable_cores() -> int:
    """Return the number of processor cores on which this process may run."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Workers:
    """This class is a pool of threads for computing. By default it has one thread for each usable core."""

    def __init__(self, threads: int | None = None) -> None:
        self.threads = threads or usable_cores()
        self._pool = ThreadPoolExecutor(self.threads, thread_name_prefix="wavehash")
        self._here = threading.local()

    def submit(self, work: Callable[[], Result]) -> Future[Result]:
        """Start `work` on one thread of the pool, and return its future. A `map` inside `work` stays on that thread."""

        def alone() -> Result:
            self._here.alone = True
            return work()

        return self._pool.submit(alone)

    def map(self, work: Callable[[slice], Result], count: int, size: int, least: int = 1) -> list[Result]:
        """Call `work` on consecutive slices of `range(count)`, and return the results in the order of the slices.

        A slice has at most `size` items. One thread works for every `least` items, up to the size of the pool, and the
        caller's thread is one of them.
        """
        threads = 1 if hasattr(self._here, "alone") else max(1, min(self.threads, count // max(least, 1)))
        size = max(1, min(size, -(-count // threads)))
        starts = range(0, count, size)
        unclaimed, results = iter(starts), {}

        def claim() -> None:
            for start in unclaimed:
                results[start] = work(slice(start, min(start + size, count)))

        others = [self._pool.submit(claim) for _ in range(threads - 1)]
        claim()
        for other in others:
            if not other.cancel():  # A task that is still queued behind other work has no slice left to claim.
                other.result()
        return [results[start] for start in starts]
