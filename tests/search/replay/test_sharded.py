"""These tests run replays on real Dask processes, on loopback."""

import json
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from detector import InputError
from detector.search.replay.journal import open_journal
from detector.search.replay.replay import Shard
from detector.search.replay.sharded import divide
from detector.waveforms.files.piece import Piece
from tests.support import Process, inside, read_lines, running, wait_for, wavehash, write_copies

psutil = pytest.importorskip("psutil", reason="the dask extra is not installed")


@pytest.fixture(scope="module")
def job(story, site, tmp_path_factory):
    """Return the arguments for a replay of many shards, and the single process's output and summary."""
    folder = tmp_path_factory.mktemp("job")
    arguments = (
        "replay",
        site.config,
        "--templates",
        site.templates,
        "--data",
        write_copies(story, folder / "data", 150),
    )
    inside(*arguments, "--out", folder / "out", "--summary", folder / "summary")
    assert len(read_lines(folder / "out")) == 8 * 150
    return arguments, (folder / "out").read_text(), json.loads((folder / "summary").read_text())


def finished_shards(out):
    progress = out.with_name(f"{out.name}.progress")
    return max(0, progress.read_text().count("\n") - 1) if progress.exists() else 0


@contextmanager
def dask(log, *arguments):
    command = [sys.executable, "-m", "dask", *arguments, "--host", "127.0.0.1", "--no-dashboard"]
    command += ["--dashboard-address", "127.0.0.1:0"]
    with log.open("w") as output, subprocess.Popen(command, stdout=output, stderr=output, cwd=log.parent) as popen:
        try:
            yield Process(popen, log)
        finally:
            popen.kill()


@pytest.mark.long
def test_a_worker_that_is_killed_midway_changes_nothing(job, tmp_path):
    arguments, expected, summary = job
    with ExitStack() as stack:
        scheduler = stack.enter_context(dask(tmp_path / "scheduler", "scheduler", "--port", "0"))
        address, flags = scheduler.says(r"Scheduler at: +(tcp://\S+)"), ("--no-nanny", "--nthreads", "1")
        workers = [stack.enter_context(dask(tmp_path / name, "worker", address, *flags)) for name in "ab"]
        for worker in workers:
            worker.says("Registered to")
        outputs = "--out", tmp_path / "out", "--summary", tmp_path / "summary"
        replay = stack.enter_context(running(tmp_path / "log", *arguments, *outputs, "--scheduler", address))
        wait_for(lambda: finished_shards(tmp_path / "out") >= 3 or replay.popen.poll())
        workers[0].popen.kill()
        assert 3 <= finished_shards(tmp_path / "out") < 50
        replay.finish()
    assert (tmp_path / "out").read_text() == expected
    counted = json.loads((tmp_path / "summary").read_text())
    assert all(counted[key] == summary[key] for key in ("windows", "pairs", "pairs_correlated", "detections"))
    assert not (tmp_path / "out.progress").exists()


@pytest.mark.long
def test_an_interrupted_replay_resumes_and_listens_on_loopback_only(job, tmp_path):
    (arguments, expected, _), out = job, tmp_path / "out"
    with running(tmp_path / "log", *arguments, "--out", out, "--workers", 2) as replay:
        wait_for(lambda: finished_shards(out) >= 3 or replay.popen.poll())
        replay.popen.send_signal(signal.SIGSTOP)
        family = [parent := psutil.Process(replay.popen.pid), *parent.children(recursive=True)]
        listening = {c.laddr.ip for process in family for c in process.net_connections() if c.status == "LISTEN"}
        replay.popen.terminate()
        replay.popen.send_signal(signal.SIGCONT)
        assert replay.popen.wait(60) == 1
    assert listening == {"127.0.0.1"}
    assert "Traceback" not in replay.log.read_text()
    assert "INFO" not in replay.log.read_text()
    assert not out.exists()
    done = finished_shards(out)
    assert f"resuming after {done} of" in wavehash(*arguments, "--out", out, "--workers", 1).stderr
    assert out.read_text() == expected


@given(
    spans=st.lists(st.tuples(st.integers(0, 10**5), st.integers(1, 3000)), min_size=1, max_size=30),
    margin=st.integers(1, 200),
    bounds=st.tuples(st.integers(-10, 50_000), st.integers(50_001, 200_000)),
)
def test_shards_adjoin_and_have_every_piece_within_their_margins(spans, margin, bounds):
    pieces = [Piece(start, start + size, frozenset(), 1, list) for start, size in sorted(spans)]
    shards = divide(Shard(*bounds, margin, pieces), 1e9)
    assert (shards[0].start_ns, shards[-1].end_ns) == bounds
    assert all(first.start_ns < first.end_ns == second.start_ns for first, second in pairwise(shards))
    for shard in shards:
        near = [p for p in pieces if p.end_ns > shard.start_ns - margin and p.start_ns < shard.end_ns + margin]
        assert shard.pieces == near


def interrupted(path, job, *shards):
    with pytest.raises(KeyboardInterrupt), open_journal(path, job) as journal:  # noqa: PT012
        known = {number: journal.result(number)["value"] for number in journal.places}
        for number in shards:
            journal.add(number, {"value": job})
        raise KeyboardInterrupt
    return known


def test_progress_survives_a_torn_line_and_is_not_taken_for_another_jobs(tmp_path):
    path = tmp_path / "progress"
    interrupted(path, "a", 4, 2)
    path.write_bytes(path.read_bytes()[:-3])
    assert interrupted(path, "a", 1) == {4: "a"}
    assert interrupted(path, "a") == {4: "a", 1: "a"}
    assert interrupted(path, "b", 0) == {}
    with open_journal(path, "b"), pytest.raises(InputError, match="another replay is writing"):
        interrupted(path, "b")
    path.write_text("a user's notes\n")
    with pytest.raises(InputError, match="not a replay's progress"):
        interrupted(path, "b")
    assert path.read_text() == "a user's notes\n"
