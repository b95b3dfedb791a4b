"""What all ZeroMQ sockets share."""

import re
from typing import Any, Self

import zmq
from zmq.utils.monitor import recv_monitor_message

from detector.errors import InputError

_LARGEST_FRAME_BYTES = 2**28


def _attach(socket: "zmq.Socket[bytes]", endpoint: str, *, bind: bool) -> str:
    """Bind or connect, and return the endpoint with any `*` port filled in. Without a host it is loopback."""
    tcp = re.fullmatch(r"tcp://(.*):(\*|\d+)", endpoint)
    if not (tcp and (tcp[2] == "*" or int(tcp[2]) < 2**16)) and not re.fullmatch(r"ipc://.+", endpoint):
        raise InputError(f"{endpoint}: not a ZeroMQ endpoint like tcp://127.0.0.1:5555 or ipc:///run/packets")
    # ZeroMQ resolves host names only to connect.
    address = f"tcp://127.0.0.1:{tcp[2]}" if tcp and tcp[1] in ("", "localhost") else endpoint
    socket.setsockopt(zmq.IPV6, int("[" in address))
    try:
        socket.bind(address) if bind else socket.connect(address)
    except zmq.ZMQError as error:
        cause = zmq.strerror(error.errno or 0)
        raise InputError(f"{endpoint}: cannot {'listen' if bind else 'connect'}: {cause}") from None
    return socket.getsockopt_string(zmq.LAST_ENDPOINT) if bind else address


class Endpoint:
    """A socket with a context of its own, both closed on leaving a `with` block."""

    def __init__(self, kind: int, endpoint: str, options: dict[int, Any], *, bind: bool) -> None:
        self._context = zmq.Context()
        self._socket = self._context.socket(kind)
        for option, value in options.items():
            self._socket.setsockopt(option, value)
        self._prepare()
        try:
            self.endpoint = _attach(self._socket, endpoint, bind=bind)
        except InputError:
            self._context.destroy(linger=0)
            raise

    def _prepare(self) -> None:
        """For what must be done to the socket before it binds or connects."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        self._context.destroy(linger=0 if failure else None)


class Subscriber(Endpoint):
    """A SUB socket. ZeroMQ connects it whenever the publisher is there, also at first."""

    def __init__(self, endpoint: str, topic: bytes, options: dict[int, Any] | None = None) -> None:
        defaults: dict[int, Any] = {zmq.SUBSCRIBE: topic, zmq.MAXMSGSIZE: _LARGEST_FRAME_BYTES, zmq.LINGER: 0}
        super().__init__(zmq.SUB, endpoint, {**defaults, **(options or {})}, bind=False)
        self._connected = False

    def _prepare(self) -> None:
        self._changes = self._socket.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED)

    def connected(self) -> bool:
        while self._changes.poll(0):
            self._connected = recv_monitor_message(self._changes)["event"] == zmq.EVENT_HANDSHAKE_SUCCEEDED
        return self._connected

    def message(self, timeout_seconds: float) -> list[bytes] | None:
        try:
            return self._socket.recv_multipart(zmq.NOBLOCK)
        except zmq.Again:
            return self._socket.recv_multipart() if self._socket.poll(round(1000 * timeout_seconds)) else None
