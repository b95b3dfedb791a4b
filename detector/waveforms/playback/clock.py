"""This module holds the clock that paces recorded data when the data is served as a live stream."""

import threading
import time
from typing import Any


class Playback:
    """A playback is a clock in the data's time. Once started, the clock runs `speed` times as fast as real time."""

    def __init__(self, speed: float) -> None:
        self.speed = speed
        self._origin: tuple[float, int] | None = None
        self._lock = threading.Lock()

    def begin(self, time_ns: int) -> bool:
        """Start the clock at the data's time `time_ns`, unless already running. Return whether this call started it."""
        with self._lock:
            first = self._origin is None
            self._origin = self._origin or (time.monotonic(), time_ns)
        return first

    def seconds_until(self, time_ns: Any) -> Any:
        """Return the real seconds until the running clock reaches a time, or each time in an array."""
        began, first_ns = self._origin or (0.0, 0)
        return began + (time_ns - first_ns) / 1e9 / self.speed - time.monotonic()
