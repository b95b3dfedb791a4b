"""This module opens, encrypts and closes ZeroMQ sockets."""

import contextlib
import re
from pathlib import Path
from typing import Any, Self

import zmq
import zmq.auth
from zmq.utils.monitor import recv_monitor_message

from detector.core.io.errors import InputError
from detector.core.io.files import open_input

_Z85_KEY = rb"[0-9a-zA-Z.:+=^!/*?&<>()\[\]{}@%$#-]{40}"


def _attach(socket: "zmq.Socket[bytes]", endpoint: str, *, bind: bool) -> str:
    """Bind or connect a socket, and return the endpoint with any `*` port filled in. The default host is loopback."""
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


def _read_keys(path: Path, *, secret: bool) -> tuple[bytes, bytes]:
    """Return the public and the secret key of a ZeroMQ certificate file. With `secret`, both keys must be there."""
    open_input(path).close()
    try:
        public, private = zmq.auth.load_certificate(path)
    except (ValueError, IndexError):
        public, private = b"", None
    if not all(re.fullmatch(_Z85_KEY, key or b"") for key in ([public, private] if secret else [public])):
        raise InputError(f"{path}: not a ZeroMQ certificate with a {'secret' if secret else 'public'} key")
    return public, private or b""


def curve_server(key: Path | None) -> dict[int, Any]:
    """Return the socket options that encrypt a listening socket with CURVE, or no options if `key` is None."""
    if key is None:
        return {}
    public, secret = _read_keys(key, secret=True)
    return {zmq.CURVE_PUBLICKEY: public, zmq.CURVE_SECRETKEY: secret, zmq.CURVE_SERVER: 1}


def curve_client(server_key: Path | None, client_key: Path | None) -> dict[int, Any]:
    """Return the socket options that encrypt a connecting socket with CURVE, or no options without a `server_key`.

    If `client_key` is None, a temporary key pair is generated.
    """
    if server_key is None:
        return {}
    public, secret = _read_keys(client_key, secret=True) if client_key else zmq.curve_keypair()
    server, _ = _read_keys(server_key, secret=False)
    return {zmq.CURVE_PUBLICKEY: public, zmq.CURVE_SECRETKEY: secret, zmq.CURVE_SERVERKEY: server}


class Endpoint:
    """An endpoint is a ZeroMQ socket with a private context. Leaving a `with` block closes both."""

    def __init__(self, kind: int, endpoint: str, options: dict[int, Any], *, bind: bool) -> None:
        self._context = zmq.Context()
        self._socket = self._context.socket(kind)
        for option, value in options.items():
            self._socket.setsockopt(option, value)
        try:
            self._prepare()
            self.endpoint = _attach(self._socket, endpoint, bind=bind)
        except InputError:
            self.close(wait=False)
            raise

    def _prepare(self) -> None:
        """Set up the socket before it binds or connects. Subclasses may override this method."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        self.close(wait=not failure)

    def close(self, *, wait: bool = True) -> None:
        """Close the socket. With `wait`, unsent messages may leave for as long as the socket's linger option allows."""
        self._context.destroy(linger=None if wait else 0)


class Subscriber(Endpoint):
    """A subscriber is a ZeroMQ SUB socket, which connects whenever the publisher is up. Either side may start first."""

    def __init__(self, endpoint: str, topic: bytes, options: dict[int, Any] | None = None) -> None:
        defaults: dict[int, Any] = {zmq.SUBSCRIBE: topic, zmq.LINGER: 0}
        super().__init__(zmq.SUB, endpoint, {**defaults, **(options or {})}, bind=False)
        self._connected = False
        self.connections = 0

    def _prepare(self) -> None:
        self._changes = self._socket.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED)

    @property
    def socket(self) -> "zmq.Socket[bytes]":
        return self._socket

    def connected(self) -> bool:
        """Tell whether the publisher is connected now, and update the count of connections."""
        while self._changes.poll(0):
            self._connected = recv_monitor_message(self._changes)["event"] == zmq.EVENT_HANDSHAKE_SUCCEEDED
            self.connections += self._connected
        return self._connected

    def reconnect(self) -> None:
        """Connect again, since ZeroMQ stops trying after a protocol error such as an oversized frame or a wrong key."""
        with contextlib.suppress(zmq.ZMQError):
            self._socket.disconnect(self.endpoint)
        self._socket.connect(self.endpoint)

    def has_message(self) -> bool:
        return bool(self._socket.poll(0))

    def message(self, timeout_seconds: float) -> list[bytes] | None:
        """Return the frames of the next message, or None if no message arrives in time."""
        try:
            return self._socket.recv_multipart(zmq.NOBLOCK)
        except zmq.Again:
            return self._socket.recv_multipart() if self._socket.poll(round(1000 * timeout_seconds)) else None
