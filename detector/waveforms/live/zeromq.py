"""This module receives packets from a ZeroMQ publisher."""

import logging
import math
import time
from typing import Any

import zmq

from detector.core.config.schema import ServiceConfig
from detector.core.io.sockets import Subscriber, curve_client
from detector.waveforms.live import wire
from detector.waveforms.live.source import LiveSource

log = logging.getLogger(__name__)

_RETRY_SECONDS = 5.0
_LONGEST_READ_SECONDS = 0.5
# ZeroMQ's limit on a message's size protects the memory, but drops the connection with all queued messages. That limit
# is therefore set to this multiple of `service.max_message_bytes`.
_HARD_CAP_FACTOR = 4


class ZeroMQSource(LiveSource):
    """This live source subscribes to a ZeroMQ publisher.

    While the queue is full the source stops reading, and the publisher either waits or drops packets.
    """

    rewinds = False

    def __init__(self, url: str, service: ServiceConfig) -> None:
        super().__init__(url, service.queue_packets)
        self._most_bytes = service.max_message_bytes
        options: dict[int, Any] = {
            zmq.RCVHWM: min(service.queue_packets, 1000),
            zmq.MAXMSGSIZE: _HARD_CAP_FACTOR * service.max_message_bytes,
            # TCP keepalives find a peer that has vanished. ZeroMQ's heartbeats would also time out under back-pressure.
            zmq.TCP_KEEPALIVE: 1,
            zmq.TCP_KEEPALIVE_IDLE: 15,
            zmq.TCP_KEEPALIVE_INTVL: 5,
            zmq.TCP_KEEPALIVE_CNT: 3,
            **curve_client(service.source_server_key, service.source_client_key),
        }
        self._subscriber = Subscriber(url, b"", options)
        self._retry_at = time.monotonic() + _RETRY_SECONDS
        self._was_full = False

    @property
    def socket(self) -> "zmq.Socket[bytes]":
        """Return the ZeroMQ socket, so that the caller can poll several sources at once."""
        return self._subscriber.socket

    def close(self) -> None:
        self._subscriber.close()

    def _receive(self, timeout_seconds: float) -> None:
        deadline = time.monotonic() + _LONGEST_READ_SECONDS
        while not self._full and time.monotonic() < deadline and (frames := self._subscriber.message(timeout_seconds)):
            timeout_seconds = 0
            self._take(frames)
        if self._full and not self._was_full:
            self.overloads += 1
            log.warning("the queue of %d packets is full; a publisher that does not wait is losing data", self.backlog)
        self._was_full = self._full
        self._watch_connection()

    def _take(self, frames: list[bytes]) -> None:
        if (size := sum(map(len, frames))) > self._most_bytes:
            self._drop(
                "too_large", frames[0][:60], f"{size} bytes, and service.max_message_bytes is {self._most_bytes}"
            )
            return
        try:
            self._put(wire.decode(frames))
        except ValueError as error:
            self._drop("malformed", frames[0][:60], error)

    def _watch_connection(self) -> None:
        was_connected, self.connected = self.connected, self._subscriber.connected()
        self.connections = self._subscriber.connections
        if self.connected and not was_connected:
            log.info("connected to %s", self.url)
        elif was_connected and not self.connected:
            rarely = "a frame far above service.max_message_bytes has the same effect"
            log.warning("lost %s: the publisher has stopped, or the link is down (%s)", self.url, rarely)
        if self.connected:
            self._retry_at = -math.inf  # After a loss, the first try is at once.
        elif not self._queue and time.monotonic() >= self._retry_at and not self._subscriber.has_message():
            if self._retry_at > -math.inf:
                log.warning("no connection to %s: is it up, and do any CURVE keys match?", self.url)
            self._retry_at = time.monotonic() + _RETRY_SECONDS
            self._subscriber.reconnect()
