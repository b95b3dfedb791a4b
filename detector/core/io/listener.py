"""This module provides the threaded TCP server on which the daemon's web server and the SeedLink feed are built."""

import logging
import socket
import socketserver
import sys
from collections.abc import Callable
from typing import Any

from detector.core.io.errors import InputError

log = logging.getLogger(__name__)

_MOST_CLIENTS = 64


class Listener(socketserver.ThreadingTCPServer):
    """A listener is a TCP server that gives each client a thread, and limits the number of clients."""

    allow_reuse_address = daemon_threads = True
    request_queue_size = _MOST_CLIENTS

    def __init__(self, host: str, port: int, handler: Callable[..., socketserver.BaseRequestHandler]) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self._admitted: set[socket.socket] = set()
        try:
            super().__init__((host, port), handler)
        except (OSError, TypeError) as error:
            raise InputError(f"{host}:{port}: cannot listen: {getattr(error, 'strerror', error)}") from None
        self.address = f"{f'[{host}]' if ':' in host else host}:{self.server_address[1]}"

    def admit(self, connection: socket.socket) -> bool:
        """Count a new connection against the limit of clients. Return False if the limit has been reached."""
        if has_place := len(self._admitted) < _MOST_CLIENTS:
            self._admitted.add(connection)
        return has_place

    def release(self, connection: socket.socket) -> None:
        """Stop counting a connection that is about to be closed. A connection that was never admitted is ignored."""
        self._admitted.discard(connection)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self.admit(request)

    def shutdown_request(self, request: Any) -> None:
        self.release(request)
        super().shutdown_request(request)

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # A client that disconnects is not worth a warning.
            log.warning("a request from %s failed: %r", client_address[0], sys.exception())
