import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import threading
from contextlib import contextmanager

import pytest

from detector.core.datatypes.timebase import format_time
from detector.core.io.sockets import Subscriber
from detector.daemon.reloading import Reloads
from detector.waveforms.playback.zeromq import Feed
from tests.daemon import unit_filter
from tests.learning.stories import replay, swarm
from tests.support import (
    ANY_PORT,
    ROOT,
    T0,
    Process,
    command,
    configured,
    inside,
    run_arguments,
    running,
    split,
    stored,
    wait_for,
)

needs_systemd = pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")


@needs_systemd
@pytest.mark.parametrize("check", [["verify"], ["security", "--offline=true", "--threshold=20"]], ids=lambda c: c[0])
def test_the_unit_is_valid_and_its_exposure_at_most_two(check, tmp_path):
    unit = shutil.copy(ROOT / "systemd/wavehash@.service", tmp_path / "wavehash@site.service")
    result = subprocess.run(["systemd-analyze", *check, unit], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "wavehash" not in result.stderr


@contextmanager
def filtered(log, *arguments):
    """A command of wavehash that runs under the unit's filter of system calls."""
    line = [sys.executable, unit_filter.__file__, *command(*arguments)]
    with log.open("w") as output, subprocess.Popen(line, stdout=output, stderr=output) as popen:
        try:
            yield Process(popen, log)
        finally:
            popen.kill()


def reload_under_the_filter(folder):
    with filtered(folder / "reload", *reload_arguments(folder / "state")) as reload:
        reload.finish()
    assert reload.log.read_text() == "reloaded\n"


@needs_systemd
def test_the_filter_refuses_what_the_unit_forbids():
    line = [sys.executable, unit_filter.__file__, sys.executable, "-c", "import os; os.nice(1)"]
    assert "PermissionError" in subprocess.run(line, capture_output=True, text=True).stderr


@needs_systemd
def test_zeromq_in_and_out_under_the_units_filter(story, site, replayed, tmp_path):
    with (
        Feed(ANY_PORT) as feed,
        filtered(tmp_path / "log", *run_arguments(site, tmp_path, feed.endpoint), "--publish", ANY_PORT) as daemon,
        Subscriber(daemon.says(r"publishing on (\S+)\n"), b"detection") as subscriber,
    ):
        wait_for(lambda: feed.subscribed(0) and subscriber.connected())
        reload_under_the_filter(tmp_path)
        for packet in (packets := split(story.present, 1000)):
            feed.send(packet)
        daemon.reaches("wavehash_packets_total", len(packets))
        daemon.stop()
        assert [json.loads(subscriber.message(10)[1]) for _ in replayed] == replayed
    assert stored(tmp_path) == replayed


@needs_systemd
def test_seedlink_and_learning_under_the_units_filter(tmp_path):
    sources, found = replay(past := tmp_path / "past", swarm(sources=[0, 0, 0, 0])[0])
    assert (len(sources), len(found)) == (1, 4)
    serving = "feed", "--data", past / "data", "--bind", "seedlink://127.0.0.1:0", "--speed", "max"
    with running(tmp_path / "feed", *serving) as feed:
        flags = "--source", feed.says(r"on (seedlink://\S+)\n"), "--metrics", ":0", "--start", format_time(T0)
        with filtered(tmp_path / "log", "run", past / "config.yaml", "--state", tmp_path / "state", *flags) as daemon:
            daemon.reaches("wavehash_learnt_templates", 1)
            reload_under_the_filter(tmp_path)
            daemon.reaches("wavehash_detections_total", len(found))
            assert daemon.metrics()["wavehash_learning_errors_total"] == 0
            daemon.stop()
    assert [line["id"] for line in stored(tmp_path)] == [line["id"] for line in found]


@pytest.mark.parametrize("abstract", [False, pytest.param(True, marks=pytest.mark.long)])
def test_notifies_and_feeds_the_watchdog_from_the_loop(site, tmp_path, abstract):
    library = tmp_path / "library"
    shutil.copy(site.templates, library)
    (tmp_path / "log").touch()
    log, name = (tmp_path / "log").stat(), str(tmp_path / "notify")[-90:] if abstract else str(tmp_path / "n")
    environment = os.environ | {
        "NOTIFY_SOCKET": "@" * abstract + name,
        "WATCHDOG_USEC": "800000",
        "JOURNAL_STREAM": f"{log.st_dev}:{log.st_ino}",
    }
    arguments = run_arguments(site, tmp_path, "ipc://source", library=library)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind("\0" * abstract + name)

        def hear(seconds=120, skip=None):
            manager.settimeout(seconds)
            while (message := manager.recv(4096).decode().splitlines()[0]) == skip:
                pass
            return message

        with running(tmp_path / "log", *arguments, env=environment, cwd=tmp_path) as daemon:
            assert [hear() for _ in range(3)] == ["READY=1", "WATCHDOG=1", "WATCHDOG=1"]

            # Reading a pipe that nobody writes to blocks the loop, while the other threads live on.
            library.unlink()
            os.mkfifo(library)
            daemon.popen.send_signal(signal.SIGHUP)
            assert hear(skip="WATCHDOG=1") == "RELOADING=1"
            assert daemon.get("/metrics")[0] == 200
            with pytest.raises(TimeoutError):
                hear(1.5)
            library.write_bytes(b"")
            assert [hear(), hear()] == ["READY=1", "WATCHDOG=1"]

            daemon.popen.terminate()
            assert hear(skip="WATCHDOG=1") == "STOPPING=1"
            daemon.finish()
    lines = (tmp_path / "log").read_text().splitlines()
    assert all(line.startswith(("<3>", "<4>", "<6>")) for line in lines)
    assert any(line.startswith("<3>not reloaded") for line in lines)


def reload_arguments(state):
    """Return the arguments of the reload command as the systemd unit gives them."""
    line = re.search(r"(?m)^ExecReload=/usr/bin/env wavehash (.*)", (ROOT / "systemd/wavehash@.service").read_text())
    return [word.replace("%S/wavehash/%i", str(state)) for word in line[1].split()]


def test_a_reload_that_is_refused_fails_with_its_cause(site, tmp_path):
    config, arguments = configured(site, tmp_path, ""), reload_arguments(tmp_path / "state")
    assert "no daemon has run" in inside(*arguments, status=2)
    with running(tmp_path / "log", *run_arguments(site, tmp_path, "ipc://source", config), cwd=tmp_path) as daemon:
        daemon.says("ready:")
        assert inside(*arguments) == "reloaded\n"
        configured(site, tmp_path, "max_latancy: 5")
        assert "unknown key 'max_latancy'" in inside(*arguments, status=1)
        configured(site, tmp_path, "max_latency: 5")
        assert inside(*arguments) == "reloaded\n"

        # A reload that waits for a pipe is under way, so it cannot be the answer to the next request.
        config.unlink()
        os.mkfifo(config)
        daemon.popen.send_signal(signal.SIGHUP)
        with config.open("w") as pipe:
            assert "has not answered" in inside(*arguments, "--seconds", 0.1, status=1)
            config.unlink()
            configured(site, tmp_path, "")
            (timer := threading.Timer(0.2, pipe.close)).start()
            assert inside(*arguments) == "reloaded\n"
            timer.join()
    assert "no daemon is running" in inside(*arguments, status=1)


@pytest.mark.parametrize("full", [False, True])
def test_a_daemon_that_cannot_leave_answers_goes_on(tmp_path, caplog, full):
    if full:
        (tmp_path / "reloads.json").symlink_to("/dev/full")
    reloads = Reloads(tmp_path if full else tmp_path / "missing")
    reloads.begin()
    reloads.end("\udc80" + "\0" * 5000)
    assert "'wavehash reload'" in caplog.text
