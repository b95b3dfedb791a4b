"""This module publishes recorded packets on a ZeroMQ socket, as a live source would send them."""

import time
from collections.abc import Iterable, Iterator
from pathlib import Path

import zmq

from detector.core.datatypes.packet import Packet
from detector.core.io.sockets import Endpoint, curve_server
from detector.waveforms.live import wire
from detector.waveforms.playback.clock import Playback

_IPC_BUFFER_BYTES = 2**15


class Feed(Endpoint):
    """A feed publishes packets over ZeroMQ.

    Unlike a PUB socket, a feed waits for slow subscribers and drops nothing.
    """

    def __init__(self, endpoint: str, key: Path | None = None) -> None:
        self._is_ipc = endpoint.startswith("ipc://")
        buffer: dict[int, int] = {zmq.SNDBUF: _IPC_BUFFER_BYTES} if self._is_ipc else {}
        super().__init__(
            zmq.XPUB, endpoint, {zmq.XPUB_NODROP: 1, zmq.SNDHWM: 256, **buffer, **curve_server(key)}, bind=True
        )
        self._topics: set[bytes] = set()

    def subscribed(self, timeout_seconds: float) -> bool:
        """Tell whether there is a subscriber, waiting up to `timeout_seconds` for the first."""
        while self._socket.poll(0 if self._topics else round(1000 * timeout_seconds)):
            message = self._socket.recv()
            (self._topics.add if message[:1] == b"\x01" else self._topics.discard)(message[1:])
        return bool(self._topics)

    def send(self, packet: Packet) -> None:
        self._socket.send_multipart(wire.encode(packet))

    def finish(self, last: Packet) -> None:
        """Make sure that the packets up to `last` reach the subscribers. Call this before closing the feed.

        When an ipc publisher closes, a subscriber whose queue is full discards what is left in the operating system's
        buffer. Large messages without samples therefore push the last packets through that buffer.
        """
        channel, header, samples = wire.encode(last.part(0, 0))
        for _ in range(8 if self._is_ipc else 0):
            self._socket.send_multipart([channel, header.ljust(_IPC_BUFFER_BYTES), samples])


def paced(packets: Iterable[Packet], speed: float) -> Iterator[Packet]:
    """Yield each packet when its last sample is due, on a clock that runs `speed` times as fast as real time."""
    playback = Playback(speed)
    for packet in packets:
        playback.begin(packet.start_ns)
        if (early := playback.seconds_until(packet.end_ns - round(1e9 / packet.rate))) > 0:
            time.sleep(early)
        yield packet
