"""The one thread pool.

Kernels, FFTs and the encoder are single-threaded and release the GIL. All their parallelism comes from here,
so no two libraries' pools compete for the cores.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Result = TypeVar("Result")


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Workers:
    def __init__(self, threads: int | None = None) -> None:
        self.threads = threads or usable_cores()
        self._pool = ThreadPoolExecutor(self.threads, thread_name_prefix="wavehash")

    def split(self, work: Callable[[slice], Result], count: int, least: int = 1) -> list[Result]:
        """Call `work` on consecutive slices of `range(count)`: one a thread, each of `least` items or more."""
        parts = max(1, min(self.threads, count // max(least, 1)))
        slices = [slice(count * i // parts, count * (i + 1) // parts) for i in range(parts)]
        others = [self._pool.submit(work, part) for part in slices[1:]]
        return [work(slices[0]), *(other.result() for other in others)]


def chunks(part: slice, size: int) -> list[slice]:
    """`part` in consecutive slices of at most `size` items."""
    return [slice(start, min(start + size, part.stop)) for start in range(part.start, part.stop, size)]
