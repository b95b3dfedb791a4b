"""Keeps the live page from taking the processor, or the interpreter's lock, from the search."""

import threading
import time
from collections.abc import Callable, Hashable

_REST = 4  # Times as long as it has worked, so that a lane takes a fifth of a core at most.
_MOST_WAITING = 8  # The server's other places stay free for the health checks.
_KEPT_ANSWERS = 16


class Busy(Exception):
    """Too many requests are waiting."""


class Lane:
    """It works for one request at a time, and rests after each, however many people are watching."""

    def __init__(self, fresh_seconds: float = 0) -> None:
        """An answer serves all who ask the same for so long."""
        self._fresh_seconds = fresh_seconds
        self._places, self._turn = threading.Semaphore(_MOST_WAITING), threading.Lock()
        self._rested_at = 0.0
        self._answers: dict[Hashable, tuple[float, bytes]] = {}

    def answer(self, question: Hashable, work: Callable[[], bytes]) -> bytes:
        """Raises Busy."""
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
