"""Files that released versions wrote still open, whole. They were made from simulated data."""

import shutil
from pathlib import Path

import pytest

from detector.service.store import open_store
from tests.support import read_lines, wavehash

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
    wavehash("replay", stored / "config.yaml", *inputs, "--out", tmp_path / "out")
    assert_same_detections(tmp_path / "out", stored)


@pytest.mark.parametrize("name", ["state", "detections.jsonl"])
def test_detections(stored, tmp_path, name):
    with open_store(stored / "state"):
        wavehash("export", stored / name, "--format", "jsonl", "--out", tmp_path / "out")
    assert_same_detections(tmp_path / "out", stored)


def test_a_code_index(tmp_path):
    folder = Path(__file__).with_name("v3")
    inputs = "--index", folder / "codes.whidx", "--data", folder / "waveforms.mseed", "--candidates", 1
    wavehash("search", folder / "config.yaml", *inputs, "--time", "2024-01-01T00:00:22.56Z", "--out", tmp_path / "out")
    (found,), expected = read_lines(tmp_path / "out"), read_lines(folder / "detections.jsonl")[0]
    assert (found["time"], found["hamming"]) == (expected["time"], expected["hamming"])
