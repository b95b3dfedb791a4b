"""This module lets long work run as a generator, so that a daemon can search live data whenever the work yields."""

from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeAlias, TypeVar

Result = TypeVar("Result")
# Such a generator yields nothing but pauses, and returns its result at the end.
Steps: TypeAlias = Generator[None, None, Result]

_STEP_SECONDS = 0.01
_ASIDE = ThreadPoolExecutor(2, thread_name_prefix="wavehash-aside")


def aside(work: Callable[[], Result]) -> Steps[Result]:
    """Run work that cannot be divided on another thread, yield until it is done, and return its result.

    The work must change nothing that the caller's thread uses.
    """
    future = _ASIDE.submit(work)
    while not wait([future], _STEP_SECONDS).done:
        yield
    return future.result()


def run_to_end(steps: Steps[Result]) -> Result:
    """Run a generator of pauses to its end, and return its result."""
    try:
        while True:
            next(steps)
    except StopIteration as end:
        result: Result = end.value
        return result
