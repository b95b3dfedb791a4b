"""What the live sources have in common."""

import logging
from abc import ABC, abstractmethod
from collections import deque

from detector.core.datatypes.packet import Packet
from detector.core.datatypes.spans import Coverage

log = logging.getLogger(__name__)

_QUEUE_BYTES = 2**28
_BATCH_PACKETS, _BATCH_BYTES = 2048, 2**21


class LiveSource(ABC):
    """A bounded queue of packets, which one thread may fill while another empties it."""

    rewinds: bool  # Whether it can be asked for the past.

    def __init__(self, url: str, queue_packets: int) -> None:
        self.url = url
        self.connected = False
        self.connections = 0
        self.failure = ""  # Why the last connection ended or was not made, where that is known.
        self.refuses_times = False
        self.overloads = 0  # Times that the queue ran full, where that can lose data.
        self.dropped = {"malformed": 0, "too_large": 0}
        self.resume_ns: int | None = None  # Where a source that rewinds starts its next connection.
        self._queue: deque[Packet] = deque()
        self._queue_packets = queue_packets
        self._bytes_in = self._bytes_out = 0

    @property
    def backlog(self) -> int:
        return len(self._queue)

    def packets(self, timeout_seconds: float) -> list[Packet]:
        """What is waiting, up to a limit, or else what comes in time."""
        self._receive(0 if self._queue else timeout_seconds)
        batch: list[Packet] = []
        stop = self._bytes_out + _BATCH_BYTES
        while self._queue and len(batch) < _BATCH_PACKETS and self._bytes_out < stop:
            batch.append(self._queue.popleft())
            self._bytes_out += batch[-1].samples.nbytes
        return batch

    def ask_for(self, holes: Coverage, missing: Coverage) -> None:  # noqa: B027
        """Fetch the `holes` in the background, if the source keeps the past. `missing` is all that is still wanted."""

    @property
    def asking(self) -> bool:
        return False

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def _receive(self, timeout_seconds: float) -> None:
        """Return when the queue has something, or the time is up."""

    @property
    def _full(self) -> bool:
        return len(self._queue) >= self._queue_packets or self._bytes_in - self._bytes_out >= _QUEUE_BYTES

    def _put(self, packet: Packet) -> None:
        if len(packet.samples):
            self._bytes_in += packet.samples.nbytes
            self._queue.append(packet)

    def _drop(self, reason: str, sender: str | bytes, cause: object) -> None:
        self.dropped[reason] += 1
        log.warning("skipped a message from %.60r: %s", sender, cause)
