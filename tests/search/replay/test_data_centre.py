"""These tests check which requests and connections a replay on local workers makes to a data centre."""

import os
import subprocess
import threading
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest

from detector.core.datatypes.timebase import NS, format_time
from tests.support import command, read_lines
from tests.waveforms.data_centres.data_centres import ThreadedMock, restricting
from tests.waveforms.data_centres.test_fdsn_commands import inventory_of

pytest.importorskip("distributed", reason="the dask extra is not installed")

WORKERS, MOST_CONNECTIONS = 5, 3


class Crowd:
    """This class holds back the workers' first requests until as many are open as the workers care to open."""

    def __init__(self, answer):
        self._answer, self._changed = answer, threading.Condition()
        self._open = self.most = 0
        self._is_holding = True

    def __call__(self, kind, request, body):
        with self._changed:
            self._open += 1
            self.most = max(self.most, self._open)
            self._changed.notify_all()
            if kind == "dataselect" and self._is_holding:
                assert self._changed.wait_for(lambda: self.most >= MOST_CONNECTIONS, 120)
                # No state shows that a further request will never come, so this wait has to end by itself.
                self._changed.wait_for(lambda: self.most > MOST_CONNECTIONS, 5)
                self._is_holding = False
            self._open -= 1
        return self._answer(kind, request, body)


@pytest.fixture(scope="module")
def run(story, site, tmp_path_factory):
    folder, start_ns = tmp_path_factory.mktemp("run"), story.present[0].start_ns
    copies = [replace(one, start_ns=one.start_ns + hour * 3600 * NS) for hour in range(8) for one in story.present]
    with ThreadedMock(copies) as server:
        server.inventory = inventory_of("XX", [(f"S0{n}", 46, 7, 0) for n in range(1, 6)], ["HHZ"])
        restricting(server, lambda channel, at_ns: ".S05." in channel, "SeisComP")
        server.fault = crowd = Crowd(server.fault)
        span = "--start", format_time(start_ns), "--end", format_time(start_ns + 8 * 3600 * NS)
        inputs = site.config, "--templates", site.templates, "--data", server.url, *span
        paths = [str(Path(__file__).with_name("loopback_only")), *os.environ.get("PYTHONPATH", "").split(os.pathsep)]
        settings = {"PYTHONPATH": os.pathsep.join(filter(None, paths)), "ADDRESS_LOG": str(folder / "addresses")}
        settings |= {"WAVEHASH_CACHE": str(folder / "cache"), "no_proxy": "*"}
        arguments = command("replay", *inputs, "--workers", WORKERS, "--out", folder / "found")
        result = subprocess.run(arguments, env=os.environ | settings, capture_output=True, text=True, timeout=600)
    assert result.returncode == 0, result.stderr
    addresses = set((folder / "addresses").read_text().splitlines())
    return SimpleNamespace(most=crowd.most, said=result.stderr, addresses=addresses, found=read_lines(folder / "found"))


@pytest.mark.long
def test_all_workers_together_keep_few_connections_open(run):
    assert run.most == MOST_CONNECTIONS


@pytest.mark.long
def test_a_restriction_that_the_workers_meet_is_named_once(run):
    assert run.said.count("XX.S05..HHZ is restricted") == 1
    assert len(run.found) == 8 * 8
    assert {found["channels"] for found in run.found} == {4}


@pytest.mark.long
def test_neither_the_client_nor_the_cluster_uses_an_address_off_this_machine(run):
    assert {"socket.connect 127.0.0.1", "socket.bind 127.0.0.1"} <= run.addresses
    assert {line.split(" ")[1] for line in run.addresses} <= {"127.0.0.1", "::1"}, run.addresses
