"""This module defines the base class of the SeedLink and ZeroMQ sources."""

import logging
from abc import ABC, abstractmethod
from collections import deque

from detector.core.datatypes.packet import Packet
from detector.core.datatypes.spans import Coverage

log = logging.getLogger(__name__)

_QUEUE_BYTES = 2**28
_BATCH_PACKETS, _BATCH_BYTES = 2048, 2**21


class LiveSource(ABC):
    """A live source receives packets into a bounded queue. One thread may fill the queue while another empties it."""

    rewinds: bool  # This is true if the source can be asked for past data.

    def __init__(self, url: str, queue_packets: int) -> None:
        self.url = url
        self.connected = False
        self.connections = 0
        self.failure = ""  # This says why the last connection ended or was not made, if the reason is known.
        self.refuses_times = False
        self.overloads = 0  # This counts how often the queue ran full, for sources that can then lose data.
        self.dropped = {"malformed": 0, "too_large": 0}
        self.resume_ns: int | None = None  # A source that has past data starts the next connection at this time.
        self._queue: deque[Packet] = deque()
        self._queue_packets = queue_packets
        self._bytes_in = self._bytes_out = 0

    @property
    def backlog(self) -> int:
        return len(self._queue)

    def packets(self, timeout_seconds: float) -> list[Packet]:
        """Return a batch of the queued packets. If the queue is empty, wait up to `timeout_seconds` for packets."""
        self._receive(0 if self._queue else timeout_seconds)
        batch: list[Packet] = []
        stop = self._bytes_out + _BATCH_BYTES
        while self._queue and len(batch) < _BATCH_PACKETS and self._bytes_out < stop:
            batch.append(self._queue.popleft())
            self._bytes_out += batch[-1].samples.nbytes
        return batch

    def ask_for(self, holes: Coverage, missing: Coverage) -> None:  # noqa: B027
        """Fetch the `holes` in the background, if the source has past data.

        `missing` is all data that is still wanted.
        """

    @property
    def asking(self) -> bool:
        """Tell whether data that was requested with `ask_for` may still arrive."""
        return False

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def _receive(self, timeout_seconds: float) -> None:
        """Wait until the queue holds a packet, or until the time is up."""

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
