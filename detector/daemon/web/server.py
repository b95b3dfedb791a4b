"""This module runs the daemon's HTTP server, and passes each request to the code of its route."""

import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs

from prometheus_client import CollectorRegistry
from prometheus_client.exposition import choose_encoder

from detector.core.io.errors import InputError
from detector.daemon.web.clients import WebListener
from detector.daemon.web.listings import ROUTES, Query, json_array
from detector.daemon.web.pacing import Busy
from detector.daemon.web.page import BadQuery, LivePage

Check = Callable[[], str | None]  # A check returns a description of the problem, or None.


class _Handler(BaseHTTPRequestHandler):
    server: WebListener
    timeout = 10

    def __init__(
        self, registry: CollectorRegistry, checks: dict[str, Check], state: Path, page: LivePage, *request: Any
    ) -> None:
        self._registry, self._checks, self._state, self._page = registry, checks, state, page
        super().__init__(*request)

    def setup(self) -> None:
        self.request.settimeout(self.timeout)
        self.rfile = self.wfile = self._client = self.server.clients[self.request]

    def finish(self) -> None:
        """Do nothing, because the listener closes the client's connection."""

    def do_GET(self) -> None:
        self._client.end_request()
        route, _, text = self.path.partition("?")
        query = {key: values[-1] for key, values in parse_qs(text, keep_blank_values=True).items()}
        if route == "/":
            self._answer(HTTPStatus.OK, self._page.html, "text/html; charset=utf-8")
        elif self._page.serves(route):
            self._tell_page(route, query)
        elif route == "/metrics":
            encode, kind = choose_encoder(self.headers.get("Accept", ""))
            self._answer(HTTPStatus.OK, encode(self._registry), kind)
        elif route in self._checks:
            problem = self._checks[route]()
            self._say(HTTPStatus.SERVICE_UNAVAILABLE if problem else HTTPStatus.OK, problem or "ok")
        elif route in ROUTES:
            self._list(route, query)
        else:
            self._say(HTTPStatus.NOT_FOUND, f"the routes are {', '.join(['/', '/metrics', *self._checks, *ROUTES])}")

    def do_HEAD(self) -> None:
        self.do_GET()

    def _tell_page(self, route: str, query: Query) -> None:
        try:
            answer = self._page.answer(route, query)
        except BadQuery as error:
            self._say(HTTPStatus.BAD_REQUEST, str(error))
        except Busy:
            self._say(HTTPStatus.SERVICE_UNAVAILABLE, "too many pages are open; trying again")
        except InputError as error:
            self._say(HTTPStatus.INTERNAL_SERVER_ERROR, str(error))
        else:
            self._answer(HTTPStatus.OK, answer, "application/json")

    def _list(self, route: str, query: Query) -> None:
        try:
            parts = json_array(ROUTES[route](query), self._state)
        except ValueError as error:
            self._say(HTTPStatus.BAD_REQUEST, str(error))
            return
        try:
            part, is_last = self._client.in_turn(parts.__next__)
        except InputError as error:
            self._say(HTTPStatus.INTERNAL_SERVER_ERROR, str(error))
            return
        if is_last:
            self._answer(HTTPStatus.OK, part, "application/json")
        else:
            self._stream(part, parts)

    def _stream(self, part: bytes, later: Iterator[tuple[bytes, bool]]) -> None:
        """Send a JSON array of unknown length. HTTP/1.1's chunks let the client notice an answer that breaks off."""
        if in_chunks := self.request_version >= "HTTP/1.1":
            self.protocol_version = "HTTP/1.1"
        headers = {"Transfer-Encoding": "chunked", "Connection": "close"} if in_chunks else {}
        self._begin(HTTPStatus.OK, "application/json", headers)
        if self.command == "HEAD":
            return
        is_last = False
        while True:
            self.wfile.write(b"%x\r\n%b\r\n%b" % (len(part), part, b"0\r\n\r\n" * is_last) if in_chunks else part)
            if is_last:
                return
            part, is_last = self._client.in_turn(later.__next__)

    def _say(self, status: HTTPStatus, text: str) -> None:
        self._answer(status, f"{text}\n".encode(errors="replace"), "text/plain; charset=utf-8")

    def _answer(self, status: HTTPStatus, body: bytes, kind: str) -> None:
        self._begin(status, kind, {"Content-Length": str(len(body))})
        if self.command != "HEAD":
            self.wfile.write(body)

    def _begin(self, status: HTTPStatus, kind: str, headers: dict[str, str]) -> None:
        self.send_response(status)
        for name, value in {"Content-Type": kind, **headers, "X-Content-Type-Options": "nosniff"}.items():
            self.send_header(name, value)
        self.end_headers()

    def log_message(self, *_: Any) -> None:
        """Log nothing, because a scrape every few seconds would fill the journal."""


@contextmanager
def serve_web(
    address: str, registry: CollectorRegistry, checks: dict[str, Check], state: Path, page: LivePage
) -> Iterator[str]:
    """Serve HTTP in a background thread on HOST:PORT, or on loopback if there is no host, and provide the URL."""
    match = re.fullmatch(r"(?:([^/]*):)?(\d{1,5})", address)
    if not match or int(match[2]) >= 2**16:
        raise InputError(f"{address}: not a metrics address like 127.0.0.1:9464")
    host = (match[1] or "127.0.0.1").strip("[]")
    with WebListener(host, int(match[2]), partial(_Handler, registry, checks, state, page)) as server:
        threading.Thread(target=server.serve_forever, args=[0.1], name="web", daemon=True).start()
        try:
            yield f"http://{server.address}"
        finally:
            server.shutdown()
