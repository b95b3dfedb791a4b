"""This module manages the HTTP server's connections, so that slow and idle clients cannot keep a new client out.

Each connection has a thread, and the number of connections is limited. When the limit is reached, a new connection
takes the place of a connection that is only waiting. A health check is therefore always let in.
"""

import io
import socket
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from http.client import LineTooLong
from socketserver import BaseRequestHandler
from typing import Any, TypeVar

from detector.core.io.listener import Listener

Result = TypeVar("Result")

_MOST_CLIENTS = 128
_MOST_REQUEST_BYTES = 2**17  # This limits the request line and all headers together.
_SEND_BUFFER_BYTES = 2**17  # The kernel would otherwise hold megabytes for each client that does not read.
_READ_BUFFER_BYTES = 2**13  # Since Python 3.14 the default is sixteen times as much.
_SLICE_BYTES = 2**16  # The socket's timeout applies to each slice, so that a slow link can take a long answer.


class Client(io.BufferedIOBase):
    """A client is one connection, as a file from which the handler reads a request and to which the answer goes."""

    def __init__(self, connection: socket.socket, changed: threading.Condition, worker: ThreadPoolExecutor) -> None:
        self._connection, self._changed, self._worker = connection, changed, worker
        self._reader, self._request_bytes = connection.makefile("rb", _READ_BUFFER_BYTES), 0
        self._work: Future[Any] | None = None
        self.has_asked = self.is_dropped = False
        self.waiting_since: float | None = time.monotonic()  # This is None while the client's thread is computing.

    @property
    def is_waiting(self) -> bool:
        """Tell whether nothing is being computed for this client, so that its connection can be freed at once."""
        return self.waiting_since is not None and not (self._work and self._work.running())

    def readline(self, size: int | None = -1) -> bytes:
        line = self._reader.readline(size)
        self._request_bytes += len(line)
        if self._request_bytes > _MOST_REQUEST_BYTES:
            raise LineTooLong("the headers")
        return line

    def end_request(self) -> None:
        """Note that the whole request has arrived. Raises OSError if the client has been dropped."""
        with self._changed:
            self.has_asked, self.waiting_since = True, None
            self._check()

    def write(self, content: Any) -> int:
        view = memoryview(content)
        for start in range(0, len(view), _SLICE_BYTES):
            with self._waiting():
                self._connection.sendall(view[start : start + _SLICE_BYTES])
        return len(view)

    def in_turn(self, work: Callable[[], Result]) -> Result:
        """Run the work on the one thread that all clients share. Raises OSError if the client is dropped meanwhile."""
        with self._changed:
            self._check()
            future = self._worker.submit(work)
            self._work = future
        with self._waiting():
            try:
                return future.result()
            except CancelledError:
                raise ConnectionAbortedError from None

    def drop(self) -> None:
        """End the connection, and wake the client's thread. The caller must hold the server's condition variable."""
        self.is_dropped = True
        with suppress(OSError):
            self._connection.shutdown(socket.SHUT_RDWR)
        if self._work:
            self._work.cancel()

    def close(self) -> None:
        self._reader.close()
        super().close()

    def _check(self) -> None:
        if self.is_dropped:
            raise ConnectionAbortedError

    @contextmanager
    def _waiting(self) -> Iterator[None]:
        with self._changed:
            self.waiting_since = time.monotonic()
            self._changed.notify()
        try:
            yield
        finally:
            with self._changed:
                self.waiting_since = None


class WebListener(Listener):
    """This is the HTTP server's listening socket, which keeps the number of open connections within a limit."""

    request_queue_size = socket.SOMAXCONN

    def __init__(self, host: str, port: int, handler: Callable[..., BaseRequestHandler]) -> None:
        self.clients: dict[socket.socket, Client] = {}
        self._changed, self._worker = threading.Condition(), ThreadPoolExecutor(1, "listings")
        super().__init__(host, port, handler)

    def admit(self, connection: socket.socket) -> bool:
        """Accept a new connection, and return True, because no connection is ever refused.

        If the largest number of clients is already connected, a client that is slow to send its request or to read its
        reply is disconnected first.
        """
        with suppress(OSError):  # Some systems refuse this if the client has already gone.
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER_BYTES)
        with self._changed:
            while len(self.clients) >= _MOST_CLIENTS:
                if not any(client.is_dropped for client in self.clients.values()):
                    self._drop_one()
                self._changed.wait()
            self.clients[connection] = Client(connection, self._changed, self._worker)
        return True

    def release(self, connection: socket.socket) -> None:
        with self._changed:
            if client := self.clients.pop(connection, None):
                client.close()
            self._changed.notify()

    def server_close(self) -> None:
        with self._changed:
            for client in self.clients.values():
                client.drop()
        self._worker.shutdown()
        super().server_close()

    def _drop_one(self) -> None:
        """Drop the client that has waited longest, among the slow senders or the slow readers, whichever are more.

        Thus a crowd of idle connections cannot end a download, and a crowd of downloads cannot end a connection whose
        request is still on its way.
        """
        senders = [client for client in self.clients.values() if not client.has_asked]
        readers = [client for client in self.clients.values() if client.has_asked]
        waiting = [client for client in max(senders, readers, key=len) if client.is_waiting]
        if waiting:
            min(waiting, key=lambda client: client.waiting_since or 0).drop()
