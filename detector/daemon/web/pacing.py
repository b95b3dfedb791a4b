"""This module keeps the live page from taking the processor, or Python's interpreter lock, from the search."""

import threading
import time
from collections.abc import Callable, Hashable

_REST = 4  # A throttle rests this many times as long as it has worked, and so takes a fifth of a core at most.
_MOST_WAITING = 8  # The server's other places stay free for the health checks.
_KEPT_ANSWERS = 16


class Busy(Exception):
    """This error says that too many requests are already waiting for their answers."""


class Throttle:
    """A throttle computes one answer at a time and rests after each, however many people are watching the page."""

    def __init__(self, fresh_seconds: float = 0) -> None:
        """Create a throttle that reuses each answer for `fresh_seconds`, for all who ask the same question."""
        self._fresh_seconds = fresh_seconds
        self._places, self._turn = threading.Semaphore(_MOST_WAITING), threading.Lock()
        self._rested_at = 0.0
        self._answers: dict[Hashable, tuple[float, bytes]] = {}

    def answer(self, question: Hashable, work: Callable[[], bytes]) -> bytes:
        """Return a recent answer to the question, or else the result of `work`. Raises Busy if too many are waiting."""
        if not self._places.acquire(blocking=False):
            raise Busy
        try:
            with self._turn:
                made_at, answer = self._answers.get(question, (0.0, b""))
                if not answer or time.monotonic() - made_at >= self._fresh_seconds:
                    answer = self._paced(work)
                    self._answers = dict(list(self._answers.items())[-_KEPT_ANSWERS:])
                    self._answers[question] = time.monotonic(), answer
                return answer
        finally:
            self._places.release()

    def _paced(self, work: Callable[[], bytes]) -> bytes:
        time.sleep(max(0.0, self._rested_at - time.monotonic()))
        began = time.thread_time()
        try:
            return work()
        finally:
            self._rested_at = time.monotonic() + _REST * (time.thread_time() - began)
