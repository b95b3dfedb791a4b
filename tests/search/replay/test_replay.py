import json
import tracemalloc

from detector.search.replay.replay import Replay
from detector.waveforms.files.archive import Archive
from tests.support import inside, make_config, read_lines, running, wait_for, wavehash, write_copies


def replay_arguments(site, out):
    return "replay", site.config, "--templates", site.templates, "--data", site.present, "--out", out


def test_summary_counts_the_work(site, tmp_path):
    result = wavehash(*replay_arguments(site, tmp_path / "out"), "--summary", tmp_path / "s", "--mode", "exhaustive")
    summary = json.loads((tmp_path / "s").read_text())
    assert abs(summary["windows"] - (32_000 - 800) / 512) < 3
    assert summary["pairs"] == summary["pairs_correlated"] == 10 * summary["windows"]
    assert summary["detections"] == len(read_lines(tmp_path / "out")) == 8
    assert summary["seconds"]["exact"] > 0 == summary["seconds"]["coarse"]
    assert "8 detections in" in result.stderr


def test_a_time_range_gives_that_part_of_the_whole(site, replayed, tmp_path):
    inside(*replay_arguments(site, tmp_path / "out"), "--start", replayed[5]["time"], "--end", replayed[7]["time"])
    assert read_lines(tmp_path / "out") == [replayed[5] | {"sequence": 1}, replayed[6] | {"sequence": 2}]


def test_memory_does_not_grow_with_the_archive(story, library, tmp_path):
    def peak_bytes(copies):
        archive = Archive([write_copies(story, tmp_path / str(copies), copies)])
        tracemalloc.start()
        count = sum(1 for _ in Replay.of(make_config(threads=1), library, archive).run())
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert count == 8 * copies
        return peak

    assert peak_bytes(60) < 1.15 * peak_bytes(6)


def test_an_interrupted_replay_leaves_the_old_output(story, site, tmp_path):
    data, out = write_copies(story, tmp_path / "data", 150), tmp_path / "out" / "old.jsonl"
    out.parent.mkdir()
    out.write_text("old")
    with running(tmp_path / "log", *replay_arguments(site, out), "--data", data, "--mode", "exhaustive") as replay:
        wait_for(lambda: len(list(out.parent.iterdir())) > 1)  # The new output has been begun.
        replay.popen.terminate()
        assert replay.popen.wait(60) == 1
    assert {path.name: path.read_text() for path in out.parent.iterdir()} == {"old.jsonl": "old"}
