"""Packets from a ZeroMQ publisher."""

import logging
import math
import time

import zmq

from detector.packet import Packet
from detector.sockets import Subscriber
from detector.sources import wire

log = logging.getLogger(__name__)

_WARNING_INTERVAL_SECONDS = 60
_BATCH_MESSAGES, _BATCH_BYTES = 2048, 2**21


class ZeroMQSource(Subscriber):
    """When `queue_packets` are waiting it stops reading, and the publisher either waits or drops."""

    def __init__(self, endpoint: str, queue_packets: int) -> None:
        super().__init__(endpoint, b"", {zmq.RCVHWM: queue_packets})
        self.malformed = 0
        self._warned_at = -math.inf

    def packets(self, timeout_seconds: float) -> list[Packet]:
        """What is waiting, up to a limit, or else the next message that comes in time.

        A malformed message is counted and passed over.
        """
        packets, size = [], 0
        for count in range(_BATCH_MESSAGES):
            if size >= _BATCH_BYTES or (frames := self.message(0 if count else timeout_seconds)) is None:
                break
            size += len(frames[-1])
            try:
                packets.append(wire.decode(frames))
            except ValueError as error:
                self.malformed += 1
                if time.monotonic() - self._warned_at >= _WARNING_INTERVAL_SECONDS:
                    self._warned_at = time.monotonic()
                    log.warning("skipped a message for %.60r: %s (%d so far)", frames[0], error, self.malformed)
        return packets
