"""These tests check that files which released versions wrote still open whole. The files hold simulated data."""

import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from detector import load_config, load_library
from detector.daemon.pipeline import Pipeline
from detector.daemon.state.spool import Spool
from detector.daemon.state.store import open_store, read_store
from detector.search.search import Search
from detector.waveforms.files import mseed
from tests.daemon.bench import AMPLE, Bench
from tests.support import inside, read_lines, split

FIELDS = ("id", "time", "template", "hamming", "channels", "sequence")


@pytest.fixture(params=sorted(Path(__file__).parent.glob("v*")), ids=lambda path: path.name)
def stored(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "stored")


def assert_same_detections(path, stored):
    found, expected = read_lines(path), read_lines(stored / "detections.jsonl")
    assert [[line[key] for key in FIELDS] for line in found] == [[line[key] for key in FIELDS] for line in expected]
    assert [line["ncc"] for line in found] == pytest.approx([line["ncc"] for line in expected], abs=1e-4)


def test_a_library_and_its_encoder(stored, tmp_path):
    inputs = "--templates", stored / "library.whlib", "--data", stored / "waveforms.mseed"
    inside("replay", stored / "config.yaml", *inputs, "--out", tmp_path / "out")
    assert_same_detections(tmp_path / "out", stored)


@pytest.mark.parametrize("name", ["state", "detections.jsonl"])
def test_detections(stored, tmp_path, name):
    with open_store(stored / "state"):  # Opening the store migrates it.
        inside("export", stored / name, "--format", "jsonl", "--out", tmp_path / "out")
    assert_same_detections(tmp_path / "out", stored)


def test_a_code_index(tmp_path):
    folder = Path(__file__).with_name("v3")
    inputs = "--index", folder / "codes.whidx", "--data", folder / "waveforms.mseed", "--candidates", 1
    inside("search", folder / "config.yaml", *inputs, "--time", "2024-01-01T00:00:22.56Z", "--out", tmp_path / "out")
    (found,), expected = read_lines(tmp_path / "out"), read_lines(folder / "detections.jsonl")[0]
    assert (found["time"], found["hamming"]) == (expected["time"], expected["hamming"])


def test_a_daemon_goes_on_from_a_state_folder_of_version_1(stored):
    before, packets = (
        list(read_store(stored / "state")),
        mseed.decode_records((stored / "waveforms.mseed").read_bytes()),
    )
    assert [found.id for found in before] == [line["id"] for line in read_lines(stored / "detections.jsonl")]
    search = Search(load_config(stored / "config.yaml"), load_library(stored / "library.whlib"))
    with Bench(search, stored / "state") as bench:
        # With one channel fewer, a new search would not give the stored detections.
        bench.play(split(packets[1:], 500))
        bench.play(split([replace(packet, start_ns=packet.start_ns + 3600 * 10**9) for packet in packets], 500))
        after = bench.settle()
    assert after[:2] == before
    assert [(found.sequence, found.time_ns - 3600 * 10**9) for found in after[2:]] == [
        (found.sequence + 2, found.time_ns) for found in before
    ]


def test_what_version_1_had_searched_is_not_late(stored):
    search = Search(load_config(stored / "config.yaml"), load_library(stored / "library.whlib"))
    with open_store(stored / "state") as store:
        pipeline = Pipeline(search, Spool(stored / "state", AMPLE), store, 0, store.earliest_ns)
        has_position = store.position_ns is not None
        pipeline.take(mseed.decode_records((stored / "waveforms.mseed").read_bytes()), 0)
    dropped = pipeline.tally.counts()["dropped_samples"]
    assert (dropped["late"], dropped["overlap"] > 0) == (0, has_position)


def test_a_state_folder_of_version_2_with_data_yet_to_be_searched(tmp_path):
    inputs, state = Path(__file__).with_name("v4"), shutil.copytree(Path(__file__).with_name("state-2"), tmp_path / "s")
    with Bench(
        Search(load_config(inputs / "config.yaml"), load_library(inputs / "library.whlib")), state, None
    ) as bench:
        assert (len(bench.catalogue), len(bench.holes), bench.store.last_revision) == (2, 1, 1)
        assert [found.channels for found in bench.settle()] == [6, 6]
        assert (bench.holes, bench.store.last_revision) == ([], 2)
