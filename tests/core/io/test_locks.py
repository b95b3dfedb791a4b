import fcntl
import os
import signal
import socket
import struct
import subprocess
import sys
from contextlib import contextmanager

import pytest

from detector.core.io.errors import InputError, RunError
from detector.daemon.reloading import request_reload
from detector.daemon.state.store import is_in_use, open_store
from tests.core.io.windows import WITHOUT_UNIX
from tests.support import ROOT

EITHER_SYSTEM = pytest.mark.parametrize("environment", [None, WITHOUT_UNIX], ids=["unix", "windows"])
HOLDERS = {
    "store": ("from detector.daemon.state.store import open_store", "open_store(folder)", "another daemon"),
    "journal": (
        "from detector.search.replay.journal import open_journal",
        "open_journal(folder / 'j', '')",
        "another replay",
    ),
}
# This is how release 0.2.0 locks its state folder and answers a reload.
OLD_DAEMON = """
import fcntl, json, os, signal, time
lock = (folder / "lock").open("w")
fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
answers = os.open(folder / "reloads.json", os.O_RDWR | os.O_CREAT)
def answer(count, problem):
    os.pwrite(answers, json.dumps({"begun": count, "ended": count, "problem": problem} | extra).encode().ljust(4096), 0)
answer(0, None)
fcntl.lockf(answers, fcntl.LOCK_EX | fcntl.LOCK_NB)
signal.signal(signal.SIGHUP, lambda *_: answer(1, "the old daemon's answer"))
print("held", flush=True)
while True:  # A blocking read could begin just after the signal came, and its handler would then never run.
    time.sleep(0.01)
"""


def python(folder, script):
    return [sys.executable, "-c", f"import pathlib, sys\nfolder = pathlib.Path(sys.argv[1])\n{script}", str(folder)]


@contextmanager
def holding(folder, script, environment=None):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(python(folder, script), env=environment, cwd=ROOT, text=True, **pipes) as process:
        try:
            assert process.stdout.readline() == "held\n"
            yield process
        finally:
            process.kill()


@EITHER_SYSTEM
@pytest.mark.parametrize("holder", HOLDERS)
def test_a_second_process_is_refused_until_the_first_is_killed(tmp_path, environment, holder):
    imports, opening, refusal = HOLDERS[holder]
    script = f"{imports}\nwith {opening}:\n    print('held', flush=True)\n    input()"
    options = {"env": environment, "cwd": ROOT, "input": "\n", "capture_output": True, "text": True}
    with holding(tmp_path, script, environment):
        assert refusal in subprocess.run(python(tmp_path, script), **options).stderr
    assert subprocess.run(python(tmp_path, script), **options).returncode == 0
    assert not (tmp_path / "j").exists()


@EITHER_SYSTEM
def test_editors_of_one_file_take_turns(tmp_path, environment):
    (tmp_path / "count").write_text("0")
    script = """
from detector.core.io.files import sole_editor, write_whole
for _ in range(20):
    with sole_editor(folder / "count"), write_whole(folder / "count") as file:
        file.write(b"%d" % (int((folder / "count").read_bytes()) + 1))
"""
    # Windows keeps a lock file that another process has open, but its imitation sees only one process's files.
    script = f"import detector.core.io.files as files\nfiles.delete_unless_open = lambda path: None{script}"
    editors = [subprocess.Popen(python(tmp_path, script), env=environment, cwd=ROOT) for _ in range(3)]
    assert [editor.wait() for editor in editors] == [0, 0, 0]
    assert (tmp_path / "count").read_text() == "60"


def test_a_daemon_of_the_last_release_is_excluded_and_reloaded(tmp_path):
    with holding(tmp_path, f"extra = {{}}{OLD_DAEMON}"):
        assert is_in_use(tmp_path)
        with pytest.raises(InputError, match="another daemon"), open_store(tmp_path):
            pass
        assert request_reload(tmp_path, 60) == "the old daemon's answer"
    with pytest.raises(RunError, match="no daemon is running"):
        request_reload(tmp_path, 60)
    with open_store(tmp_path), (tmp_path / "lock").open("w") as lock, pytest.raises(BlockingIOError):
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)


@pytest.fixture
def macos(monkeypatch):
    """Imitate macOS's `struct flock` on Linux's kernel, and provide a list that collects the signals that are sent."""
    real_fcntl, real_kill, signalled = fcntl.fcntl, os.kill, []

    def translated(file, command, question):
        start, length, process, kind, whence = struct.unpack_from("qqihh", question)
        answer = real_fcntl(file, command, struct.pack("hhqqi4x", kind, whence, start, length, process))
        kind, whence, start, length, process = struct.unpack("hhqqi4x", answer)
        return struct.pack("qqihh", start, length, process, kind, whence) + question[24:]

    def kill(process, number):
        if number == signal.SIGHUP:
            signalled.append(process)
        real_kill(process, number)

    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(fcntl, "fcntl", translated)
    monkeypatch.setattr(os, "kill", kill)
    return signalled


def test_reload_finds_the_daemon_on_macos(tmp_path, macos):
    with holding(tmp_path, f"extra = {{'host': {socket.gethostname()!r}}}{OLD_DAEMON}") as daemon:
        assert request_reload(tmp_path, 60) == "the old daemon's answer"
    assert macos == [daemon.pid]


def test_reload_on_macos_signals_nothing_if_the_lock_is_another_machines(tmp_path, macos):
    with holding(tmp_path, f"extra = {{'host': 'far'}}{OLD_DAEMON}"), pytest.raises(RunError, match="another machine"):
        request_reload(tmp_path, 60)
    assert macos == []
