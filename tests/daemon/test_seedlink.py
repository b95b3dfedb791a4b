"""The daemon against a real SeedLink server, through a link that can fail."""

import random
import shutil
import socket
import subprocess
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from detector.core.datatypes.timebase import parse_time
from detector.core.io.listener import Listener
from detector.daemon.demo_process import prepare
from detector.simulation.scenario import SMALL_CONFIG, scenario
from detector.templates.storage import save_library
from detector.waveforms.files.archive import Archive
from detector.waveforms.playback.clock import Playback
from detector.waveforms.playback.records import Records
from detector.waveforms.playback.seedlink import Offer, Session
from tests.daemon.ring_server import RingServer, records_of
from tests.support import (
    DATA,
    configured,
    inside,
    make_config,
    make_library,
    needs_recordings,
    read_lines,
    run_arguments,
    running,
    stored,
    wait_for,
)

POSITION = "wavehash_position_timestamp_seconds"
QUICK = "service: {seedlink_timeout: 2}"


class Link:
    """A TCP relay on a fixed port, to whichever server is up."""

    def __init__(self):
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"seedlink://127.0.0.1:{self.listener.getsockname()[1]}"
        self.port, self.generation, self.sockets = None, 0, [self.listener]
        threading.Thread(target=self.accept, daemon=True).start()

    def accept(self):
        with suppress(OSError):
            while True:
                near, _ = self.listener.accept()
                try:
                    far = socket.create_connection(("127.0.0.1", self.port)) if self.port else None
                except OSError:
                    far = None
                if far is None:
                    near.close()
                    continue
                self.sockets += [near, far]
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=self.relay, args=(*ends, self.generation), daemon=True).start()

    def relay(self, source, target, generation):
        with suppress(OSError):
            while (content := source.recv(700)) and generation == self.generation:  # It may stop inside a record.
                target.sendall(content)
        if generation == self.generation:
            with suppress(OSError):
                target.shutdown(socket.SHUT_RDWR)

    def fall_silent(self):
        """The open connections carry nothing more, and stay open."""
        self.generation += 1

    def close(self):
        for one in self.sockets:
            with suppress(OSError):
                one.shutdown(socket.SHUT_RDWR)
            one.close()


@pytest.fixture
def link():
    link = Link()
    yield link
    link.close()


@contextmanager
def server(folder, data, *flags, link=None, scheme="seedlink"):
    with running(folder / "server", "feed", "--data", data, "--bind", f"{scheme}://127.0.0.1:0", *flags) as process:
        url = process.says(r"on (seedlinks?://\S+)\n")
        if link:
            link.port = int(url.rpartition(":")[2])
        yield url
        if link:
            link.port = None


def assert_same(found, expected):
    keys = "sequence", "id", "time", "template", "channels"
    assert [[line[key] for key in keys] for line in found] == [[line[key] for key in keys] for line in expected]
    assert [line["ncc"] for line in found] == pytest.approx([line["ncc"] for line in expected], abs=1e-4)


@pytest.mark.parametrize(
    ("version", "flags"),
    [
        (3, []),
        pytest.param(3, ["--record-bytes", 4096], marks=pytest.mark.long),
        pytest.param(4, ["--record-bytes", 256], marks=pytest.mark.long),
        (4, ["--miniseed", 3, "--record-bytes", 1024]),
    ],
)
def test_gives_the_detections_of_replay(site, replayed, tmp_path, version, flags):
    config = configured(site, tmp_path, "max_latency: 60")
    with (
        server(tmp_path, site.present, "--speed", "max", "--protocol", version, *flags) as url,
        running(tmp_path / "log", *run_arguments(site, tmp_path, url, config)) as daemon,
    ):
        daemon.says(f"SeedLink {version}")
        daemon.reaches("wavehash_detections_total", 7)
        daemon.stop()
    assert_same(stored(tmp_path)[:7], replayed[:7])


def test_waits_for_a_server_that_is_down_and_finishes_when_it_has_no_more(story, site, replayed, tmp_path, link):
    arguments = run_arguments(site, tmp_path, link.url, configured(site, tmp_path, f"max_latency: 3\n{QUICK}"))
    with running(tmp_path / "log", *arguments, "--start", replayed[2]["time"]) as daemon:
        daemon.says("no connection to .* trying again")
        assert daemon.get("/readyz") == (503, f"not connected to {link.url}\n")
        with server(tmp_path, site.present, "--speed", "max", "--record-bytes", 256, link=link):
            daemon.reaches("wavehash_detections_total", 6)
    assert [line["id"] for line in stored(tmp_path)] == [line["id"] for line in replayed[2:]]


def test_a_reload_selects_the_new_librarys_streams(story, site, replayed, tmp_path):
    with (library := tmp_path / "library").open("wb") as file:
        save_library(make_library(tmp_path, make_config(), story.past[1:], story.catalog), file)
    records = records_of(story.present)
    early = sum(record.end_ns < story.planted[3].time_ns for record in records)
    with (
        RingServer(records[:early]) as ring,
        running(
            tmp_path / "log", *run_arguments(site, tmp_path, ring.url, library=library), "--start", "2024-02-01"
        ) as daemon,
    ):
        daemon.reaches("wavehash_detections_total", 1)
        assert stored(tmp_path)[0]["channels"] == 4
        shutil.copy(site.templates, library)
        inside("reload", "--state", tmp_path / "state")
        ring.put(records[early:])
        wait_for(lambda: [line["channels"] for line in stored(tmp_path)[4:7]] == [5, 5, 5])
        daemon.stop()
    assert [line["id"] for line in stored(tmp_path)[:7]] == [line["id"] for line in replayed[:7]]


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl to make a certificate")
def test_tls_checks_the_certificate(site, replayed, tmp_path, monkeypatch):
    subject = "-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1"
    files = "-keyout", tmp_path / "key", "-out", tmp_path / "certificate"
    subprocess.run(["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", *subject, *files], check=True)
    (tmp_path / "both").write_text((tmp_path / "key").read_text() + (tmp_path / "certificate").read_text())
    with server(tmp_path, site.present, "--speed", "max", "--key", tmp_path / "both", scheme="seedlinks") as url:
        with running(tmp_path / "log", *run_arguments(site, tmp_path, url)) as daemon:
            daemon.says("certificate verification failed")
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "certificate"))
        with running(tmp_path / "log", *run_arguments(site, tmp_path, url)) as daemon:
            daemon.reaches("wavehash_detections_total", 7)
    assert_same(stored(tmp_path)[:7], replayed[:7])


def endure(folder, link, arguments, data, expected, *, version, kills, speed, records_before_wrap):
    """Kills at random moments, a silent connection, a server restart, a SIGTERM and a wrap of the sequence."""
    rng = random.Random(version)
    flags = "--speed", speed, "--protocol", version, "--first-sequence", 2**24 - records_before_wrap
    with ExitStack() as serving:
        serving.enter_context(server(folder, data, *flags, link=link))
        with running(folder / "log", *arguments) as daemon:
            daemon.reaches("wavehash_detections_total", 1)
            link.fall_silent()
            daemon.reaches("wavehash_reconnects_total", 1)
            serving.close()
            serving.enter_context(server(folder, data, *flags, link=link))
            daemon.reaches("wavehash_reconnects_total", 2)
            daemon.stop()
        counts = []
        for kill in range(kills):
            # A new server starts its clock where it is asked to, so every kill falls in mid-stream.
            serving.close()
            serving.enter_context(server(folder, data, *flags, link=link))
            with running(folder / "log", *arguments) as daemon:
                daemon.says("connected to" if kill % 5 < 4 else "ready:")
                time.sleep(rng.uniform(0, 1.5))
            counts.append(len(stored(folder)))
        assert counts[-1] < len(expected) - 1
        with running(folder / "log", *arguments) as daemon:
            wait_for(lambda: daemon.metrics().get(POSITION, 0) > parse_time(expected[-1]["time"]) / 1e9, 300)
    assert_same(stored(folder), expected)
    return counts


@pytest.fixture
def st_helens(case_library, tmp_path):
    case = DATA / "st-helens"
    (config := tmp_path / "config.yaml").write_text(f"{(case / 'config.yaml').read_text()}{QUICK}\n")
    inputs = config, "--templates", case_library("st-helens")
    inside("replay", *inputs, "--data", case / "waveforms", "--out", tmp_path / "replayed")
    return inputs, case / "waveforms", read_lines(tmp_path / "replayed")


@needs_recordings
@pytest.mark.parametrize("version", [3, 4])
@pytest.mark.long
def test_st_helens_gives_the_detections_of_replay(st_helens, tmp_path, version):
    inputs, data, expected = st_helens
    with (
        server(tmp_path, data, "--speed", "max", "--protocol", version) as url,
        running(tmp_path / "log", "run", *inputs, "--state", tmp_path / "state", "--source", url) as daemon,
    ):
        daemon.says(f"detection {len(expected)} at")
        daemon.stop()
    assert_same(stored(tmp_path), expected)


@pytest.mark.long
def test_nothing_is_lost_or_stored_twice(tmp_path, link):
    story = scenario(stations=5, sources=10, repeats=61, seed=3)
    end = (story.planted[-1].time_ns - story.present[0].start_ns) // 10**7  # The data goes on past the last event.
    prepare(replace(story, present=[packet.part(0, end) for packet in story.present]), tmp_path, SMALL_CONFIG + QUICK)
    inputs, data = (tmp_path / "config.yaml", "--templates", tmp_path / "templates.whlib"), tmp_path / "present.mseed"
    inside("replay", *inputs, "--data", data, "--out", tmp_path / "replayed")
    arguments = "run", *inputs, "--state", tmp_path / "state", "--source", link.url, "--metrics", ":0"
    expected = read_lines(tmp_path / "replayed")
    endure(tmp_path, link, arguments, data, expected, version=3, kills=4, speed=120, records_before_wrap=900)


@needs_recordings
@pytest.mark.long
@pytest.mark.parametrize("version", [3, 4])
def test_st_helens_through_twenty_kills(st_helens, tmp_path, link, version):
    inputs, data, expected = st_helens
    arguments = "run", *inputs, "--state", tmp_path / "state", "--source", link.url, "--metrics", ":0"
    options = {"version": version, "kills": 20, "speed": 300, "records_before_wrap": 3000}
    print("stored after each kill:", endure(tmp_path, link, arguments, data, expected, **options))


class UnevenSession(Session):
    """Sends a record of each channel in turn, however long each one is, as a server with a queue a station may."""

    def _wanted(self):
        numbers = super()._wanted()
        channels = self._index["channel"][numbers]
        turns = np.cumsum(channels[:, None] == np.arange(5), axis=0)[np.arange(len(numbers)), channels]
        return numbers[np.argsort(turns, kind="stable")]


def test_a_backlog_whose_stations_run_apart_loses_nothing(tmp_path):
    story = scenario(stations=5, sources=10, repeats=60, seed=3)
    # Smaller numbers pack tighter, so these two stations' records last three times as long.
    present = [
        replace(packet, samples=packet.samples // (50 if n < 2 else 1)) for n, packet in enumerate(story.present)
    ]
    prepare(replace(story, present=present), tmp_path, SMALL_CONFIG + "max_latency: 20\nservice: {queue_packets: 200}")
    inputs, data = (tmp_path / "config.yaml", "--templates", tmp_path / "templates.whlib"), tmp_path / "present.mseed"
    inside("replay", *inputs, "--data", data, "--out", tmp_path / "replayed")
    expected = read_lines(tmp_path / "replayed")[:-1]
    with (tmp_path / "spool").open("w+b") as spool:
        offer = Offer(Records(Archive([data]), spool, 512, 2), Playback(np.inf), [4], 0, None)
        with Listener("127.0.0.1", 0, partial(UnevenSession, offer)) as listener:
            threading.Thread(target=listener.serve_forever, daemon=True).start()
            source = "--source", f"seedlink://{listener.address}"
            with running(tmp_path / "log", "run", *inputs, "--state", tmp_path / "state", *source) as daemon:
                daemon.says(f"detection \\d+ at {expected[-1]['time']}")
            listener.shutdown()
    assert_same(stored(tmp_path)[: len(expected)], expected)
