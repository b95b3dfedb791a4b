"""The clock of a feed."""

import threading
import time
from typing import Any


class Playback:
    """The data's time, which runs `speed` times as fast as the real one from the first request on."""

    def __init__(self, speed: float) -> None:
        self.speed = speed
        self._origin: tuple[float, int] | None = None
        self._lock = threading.Lock()

    def begin(self, time_ns: int) -> bool:
        """Returns whether this call started the clock."""
        with self._lock:
            first = self._origin is None
            self._origin = self._origin or (time.monotonic(), time_ns)
        return first

    def seconds_until(self, time_ns: Any) -> Any:
        """For one time or an array of them, once the clock runs."""
        began, first_ns = self._origin or (0.0, 0)
        return began + (time_ns - first_ns) / 1e9 / self.speed - time.monotonic()
