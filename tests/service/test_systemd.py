import os
import shutil
import signal
import socket
import subprocess

import pytest

from tests.support import ROOT, run_arguments, running

needs_systemd = pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")


@needs_systemd
@pytest.mark.parametrize("check", [["verify"], ["security", "--offline=true", "--threshold=20"]], ids=lambda c: c[0])
def test_the_unit_is_valid_and_its_exposure_at_most_two(check, tmp_path):
    unit = shutil.copy(ROOT / "systemd/wavehash@.service", tmp_path / "wavehash@site.service")
    result = subprocess.run(["systemd-analyze", *check, unit], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "wavehash" not in result.stderr


@pytest.mark.parametrize("abstract", [False, True])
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
