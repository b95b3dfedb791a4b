"""The HTTP routes among clients that are many, slow or idle."""

import http.client
import json
import socket
import threading
import tracemalloc
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from types import SimpleNamespace

import pytest
from prometheus_client import CollectorRegistry

from detector.core.datatypes.spans import Coverage
from detector.core.datatypes.timebase import NS, format_time
from detector.daemon.state.revision import Revision
from detector.daemon.state.store import DATABASE, open_store
from detector.daemon.web import server
from tests.analysis.relocation.made_up import repeat

CHECKS = {"/healthz": lambda: None, "/readyz": lambda: None}
SPANS = [(f"XX.S{n % 7}..HHZ", 2 * n * NS, (2 * n + 1) * NS) for n in range(10_050)]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """A state folder, and the objects that each listing route should give."""
    folder, first = tmp_path_factory.mktemp("state"), repeat(0)
    with open_store(folder) as store:
        with store.transaction():
            store.add([replace(first, time_ns=first.time_ns + n * NS) for n in range(1200)])
            for number, old in enumerate(store.after(0, 900)):
                store.revise(Revision(old, replace(old, ncc=0.9) if number % 9 else None))
            store.searched.add(Coverage(SPANS))
            store.holes.add(Coverage(SPANS))
        spans = [json.dumps({"channel": c, "start": format_time(a), "end": format_time(b)}) for c, a, b in SPANS[50:]]
        items = {"/detections": [found.to_json() for found in store.after(0, 2000)], "/coverage": spans}
        return folder, items | {"/revisions": store.revisions_after(0, 2000), "/holes": spans}


class Web(ExitStack):
    def __init__(self, folder):
        super().__init__()
        page = SimpleNamespace(html=bytes(2**21), serves=lambda route: False)
        url = self.enter_context(server.serve_web("0", CollectorRegistry(), CHECKS, folder, page))
        self.address = "127.0.0.1", int(url.rpartition(":")[2])

    def ask(self, route, method="GET"):
        connection = self.enter_context(closing(http.client.HTTPConnection(*self.address, timeout=120)))
        connection.request(method, route)
        return self.enter_context(connection.getresponse())

    def send(self, content):
        """Connects a client that sends this much, and has little room for an answer."""
        client = self.enter_context(socket.socket())
        client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        client.settimeout(120)
        client.connect(self.address)
        with suppress(ConnectionError):
            client.sendall(content)
        return client


@pytest.fixture
def web(stored, monkeypatch):
    monkeypatch.setattr(server._Handler, "timeout", 600)  # Stands for clients that move just enough to stay connected.
    with Web(stored[0]) as web:
        yield web


def array(items):
    return f"[{', '.join(items)}]".encode()


@pytest.mark.parametrize("route", ["/detections", "/revisions", "/coverage", "/holes"])
def test_a_long_listing_is_whole_in_both_versions_of_http(web, stored, route):
    assert web.ask(route).read() == array(stored[1][route])
    with web.send(f"GET {route} HTTP/1.0\r\n\r\n".encode()).makefile("rb") as answer:
        assert answer.read().partition(b"\r\n\r\n")[2] == array(stored[1][route])
    assert (web.ask(route, "HEAD").status, web.ask(route, "HEAD").read()) == (200, b"")


@pytest.mark.parametrize("limit", [0, 1, 5, 333])
def test_a_listing_keeps_to_its_limits(web, stored, limit):
    later = [item for item in stored[1]["/detections"] if json.loads(item)["sequence"] > 17]
    assert web.ask(f"/detections?after=17&limit={limit}").read() == array(later[:limit])
    assert web.ask(f"/revisions?after=17&limit={limit}").read() == array(stored[1]["/revisions"][17:][:limit])


@pytest.mark.parametrize("route", ["/detections", "/revisions", "/coverage", "/holes"])
def test_clients_that_do_not_read_hold_little_memory(web, route):
    tracemalloc.start()
    try:
        for _ in range(8):
            assert web.send(f"GET {route} HTTP/1.1\r\n\r\n".encode()).recv(12).endswith(b"200")
        held, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert held < 8 * 700_000
    assert peak < 8 * 700_000 + 3_000_000


def test_endless_headers_are_refused(web):
    client = web.send(b"GET /healthz HTTP/1.1\r\n" + b"Cookie: %b\r\n" % (b"x" * 45_000) * 3 + b"\r\n")
    assert client.recv(12).endswith(b"431")


@pytest.mark.parametrize(
    "sent",
    [b"", b"GET /healthz HTTP/1.1\r\nHost:", b"GET /detections HTTP/1.1\r\n\r\n", b"GET / HTTP/1.1\r\n\r\n"],
    ids=["idle", "slow senders", "slow readers of a listing", "slow readers of the page"],
)
def test_health_and_metrics_answer_among_any_number_of_slow_clients(web, stored, sent):
    for _ in range(3):
        for _ in range(70):
            web.send(sent)
        assert [web.ask(route).status for route in (*CHECKS, "/metrics")] == [200, 200, 200]
    assert web.ask("/detections?limit=2").read() == array(stored[1]["/detections"][:2])


def test_health_does_not_wait_for_the_listing_that_is_being_read(web, monkeypatch):
    begun, may_end = threading.Event(), threading.Event()

    def stuck(state):
        begun.set()
        may_end.wait()
        yield []

    monkeypatch.setitem(server.ROUTES, "/holes", lambda query: stuck)
    try:
        for _ in range(200):
            web.send(b"GET /holes HTTP/1.1\r\n\r\n")
            assert begun.wait(120)
        assert web.ask("/healthz").status == 200
    finally:
        may_end.set()


def test_idle_clients_do_not_end_a_download(web, stored):
    download = web.ask("/detections")
    for _ in range(200):
        web.send(b"")
    assert web.ask("/healthz").status == 200
    assert download.read() == array(stored[1]["/detections"])


def test_a_listing_that_fails_midway_does_not_look_whole(stored, tmp_path, caplog):
    (tmp_path / DATABASE).write_bytes((stored[0] / DATABASE).read_bytes())
    with Web(tmp_path) as web:
        download = web.ask("/detections")
        (tmp_path / DATABASE).unlink()
        with pytest.raises(http.client.IncompleteRead):
            download.read()
        assert str(tmp_path) in caplog.text  # The cause depends on whether a part was being read at that moment.
        assert web.ask("/detections").status == 500
