"""Messages onto a ZeroMQ PUB socket."""

from pathlib import Path

import zmq
from zmq.auth.thread import ThreadAuthenticator

from detector.core.io.errors import InputError
from detector.core.io.sockets import Endpoint, curve_server

# A subscription is to a prefix, so no topic may begin with another.
TOPIC, REVISION_TOPIC, TEMPLATE_TOPIC = b"detection", b"revision", b"template"


class Publisher(Endpoint):
    """It never waits for a subscriber, except for a second at the end."""

    def __init__(self, endpoint: str, key: Path | None = None, clients: Path | None = None) -> None:
        """With `key` it encrypts, and with `clients` it admits only the public keys in that folder."""
        self._clients = clients
        self._authenticator: ThreadAuthenticator | None = None
        super().__init__(zmq.PUB, endpoint, {zmq.LINGER: 1000, zmq.SNDHWM: 10_000, **curve_server(key)}, bind=True)

    def _prepare(self) -> None:
        if self._clients:
            self._authenticator = ThreadAuthenticator(self._context)
            self._authenticator.start()
            # The authenticator only logs a folder that it cannot load, and then admits nobody.
            self._authenticator.configure_curve("*", self._clients)
            if not self._authenticator.certs.get("*"):
                raise InputError(f"{self._clients}: not a folder of readable public keys (*.key)")

    def close(self, *, wait: bool = True) -> None:
        if self._authenticator:
            self._authenticator.stop()
        super().close(wait=wait)

    def publish(self, topic: bytes, text: str) -> None:
        self._socket.send_multipart([topic, text.encode()])
