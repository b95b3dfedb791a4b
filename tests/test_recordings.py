"""These tests score searches of the real recordings against their matched-filter references."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.score import score
from detector import load_config, load_library
from detector.core.config.file import override
from detector.search.plan import HashPlan
from detector.search.pruning import Pruning
from detector.search.replay.replay import Replay, Shard
from detector.search.replay.replay_matches import ReplayMatches
from detector.search.search import Search
from detector.waveforms.files.archive import Archive
from tests.support import ANY_PORT, CASES, DATA, ROOT, inside, needs_recordings, read_lines, running

pytestmark = needs_recordings
EACH_CASE = [pytest.param(case, marks=[pytest.mark.long] * (case == "rutford")) for case in CASES]


def replay(case, library, out, *flags, more_config=""):
    config = out.with_name("config.yaml")
    config.write_text((DATA / case / "config.yaml").read_text() + more_config)
    inside("replay", config, "--templates", library, "--data", DATA / case / "waveforms", "--out", out, *flags)
    return score(DATA / case, out)


@pytest.mark.parametrize("case", EACH_CASE)
def test_exhaustive_mode_is_the_matched_filter(case, case_library, tmp_path):
    result = replay(case, case_library(case), tmp_path / "out", "--mode", "exhaustive")
    assert min(result.recall, result.precision) >= 0.99
    assert result.templates == 1
    assert result.ncc_error <= 0.005


@pytest.mark.parametrize("more_config", ["", "search: {shortlist: 10}\n"], ids=["default", "shortlist"])
@pytest.mark.parametrize("case", EACH_CASE)
def test_the_cascade_keeps_the_catalogue(case, more_config, case_library, tmp_path):
    result = replay(case, case_library(case), tmp_path / "out", more_config=more_config)
    assert result.recall >= (0.95 if more_config else 0.99)
    assert result.precision >= (0.98 if more_config else 0.99)
    assert result.templates == 1


@pytest.mark.long
def test_live_equals_replay(case_library, tmp_path):
    case, library, state = DATA / "st-helens", case_library("st-helens"), tmp_path / "state"
    replay("st-helens", library, tmp_path / "replayed")
    with running(tmp_path / "f", "feed", "--data", case / "waveforms", "--bind", ANY_PORT, "--speed", "max") as feed:
        inputs = case / "config.yaml", "--templates", library, "--source", feed.says(r"on (tcp://\S+)\n")
        with running(tmp_path / "d", "run", *inputs, "--state", state) as daemon:
            feed.finish()
            daemon.says("lost tcp")
            daemon.stop()
    inside("export", state, "--format", "jsonl", "--out", tmp_path / "live")
    assert read_lines(tmp_path / "live") == read_lines(tmp_path / "replayed")
    assert len(read_lines(tmp_path / "live")) > 200


@pytest.mark.long
def test_the_cascade_keeps_real_emissions_that_are_buried_in_noise():
    table = subprocess.check_output([sys.executable, ROOT / "tools/benchmark", "lab", "--data", DATA], text=True)
    rows = [[float(cell) for cell in line.split("|")[1:-1]] for line in table.splitlines()[-5:]]
    assert rows[0][1] > 2 * rows[-1][1] > 0  # The levels reach from easy to hopeless.
    assert all(cascade >= 0.95 * exhaustive for _, exhaustive, _, cascade, _ in rows)
    _, exhaustive, on_time, _, shortlisted = map(sum, zip(*rows, strict=True))
    assert on_time >= 0.99 * exhaustive
    assert shortlisted >= 0.85 * exhaustive


@pytest.mark.parametrize("case", ["st-helens", "sanetsch"])
@pytest.mark.long
def test_waveforms_alone_give_the_catalogue(case, tmp_path):
    inputs = DATA / case / "config.yaml", "--data", DATA / case / "waveforms"
    inside("discover", *inputs, "--out", tmp_path / "catalog.csv")
    inside("templates", "build", *inputs, "--catalog", tmp_path / "catalog.csv", "--out", tmp_path / "library")
    result = replay(case, tmp_path / "library", tmp_path / "out")
    assert min(result.recall, result.templates) >= 0.8


@pytest.mark.parametrize("case", ["st-helens", "sanetsch"])
def test_real_repeats_lie_within_the_limits_of_the_templates_that_prune_best(case, case_library):
    """The templates that prune best are the ones for which the search would choose to use the hash."""
    config, library = load_config(DATA / case / "config.yaml"), load_library(case_library(case))
    config, archive = override(config, {"detection.threshold": 0.7}), Archive([DATA / case / "waveforms"])
    wanted = ReplayMatches.take(Replay.of(config, library, archive)).matches

    def kept(searched):
        search = Search(config, searched)
        pruning = Pruning(searched, np.arange(len(searched.ids)), search.geometry, search.workers)
        search.stage.plan = HashPlan("forced", pruning)
        found = ReplayMatches.take(Replay(search, Shard.of(config, searched, archive, None, None))).matches
        best = np.argsort(pruning.background_shares(), kind="stable")[: len(searched.ids) // 2]
        return np.isin(found.template, best).sum() / np.isin(wanted.template, best).sum()

    assert kept(library) >= 0.99
    assert kept(replace(library, code=np.random.default_rng(0).integers(0, 2**64, library.code.shape, np.uint64))) < 0.5
