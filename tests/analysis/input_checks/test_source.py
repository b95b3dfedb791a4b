"""These tests run `wavehash check --source` against servers on loopback."""

import threading
from contextlib import contextmanager

import pytest

from tests.daemon.ring_server import RingServer, records_of
from tests.support import inside


@contextmanager
def live(story, **options):
    """Run a server that holds past records, and gets a few more of each channel for each new client."""
    records, done = records_of(story.present), threading.Event()

    def deliver():
        served, first = set(), 50
        while not done.wait(0.01):
            if new := set(server.streaming) - served:
                server.put(records[first : first + 15])
                served, first = served | new, first + 15

    with RingServer(records[:50], **options) as server:
        (thread := threading.Thread(target=deliver)).start()
        yield server
        done.set()
        thread.join()


@pytest.mark.parametrize("version", [3, 4])
def test_says_what_each_server_makes_of_times(story, site, version):
    with (
        live(story, version=version) as one,
        live(story, version=version, times="ignore") as two,
        live(story, version=version, times="refuse") as three,
    ):
        sources = [word for server in (one, two, three) for word in ("--source", server.url)]
        said = inside("check", site.config, "--templates", site.templates, *sources, "--seconds", 120)
    assert f"ok      source: {one.url}: honours times" in said
    assert f"warning source: {two.url}: ignores times" in said
    assert f"warning source: {three.url}: refuses times" in said
    assert "lacks" not in said


def test_a_source_that_is_down_is_an_error(site):
    with RingServer(up=False) as server:
        arguments = "--templates", site.templates, "--source", server.url, "--seconds", 0.2
        assert f"error   source: {server.url}: no connection" in inside("check", site.config, *arguments, status=2)
