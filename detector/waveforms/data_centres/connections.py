"""This module limits how many connections to data centres are open at once. EarthScope allows each user five."""

import threading
from contextlib import AbstractContextManager

MOST_CONNECTIONS = 3

_limit: AbstractContextManager[object] = threading.BoundedSemaphore(MOST_CONNECTIONS)


def connection_slot() -> AbstractContextManager[object]:
    """Return the context manager that each request must hold. Entering waits until a connection may be opened."""
    return _limit


def share_limit(semaphore: AbstractContextManager[object]) -> None:
    """Replace this process's limit on connections by a semaphore that all processes of a cluster share."""
    global _limit
    _limit = semaphore
