"""The limit on the connections to data centres that are open at one time. EarthScope allows each user five."""

import threading
from contextlib import AbstractContextManager

MOST_CONNECTIONS = 3

_limit: AbstractContextManager[object] = threading.BoundedSemaphore(MOST_CONNECTIONS)


def connection_slot() -> AbstractContextManager[object]:
    """Returns the context that each request must hold. Entering waits until a connection may be opened."""
    return _limit


def share_limit(semaphore: AbstractContextManager[object]) -> None:
    """Replaces this process's limit by a semaphore that all processes of a cluster share."""
    global _limit
    _limit = semaphore
