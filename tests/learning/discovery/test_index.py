import numpy as np
import pytest

from detector.core.compute.workers import Workers
from detector.core.datatypes.timebase import format_time
from detector.hashing.encoder import Encoder
from detector.learning.discovery.index import open_index
from detector.waveforms.conditioning.conditioner import Conditioner
from tests.support import inside, make_config, read_lines


@pytest.fixture(scope="module")
def index(site, tmp_path_factory):
    path = tmp_path_factory.mktemp("index") / "index"
    inside("index", site.config, "--data", site.past, site.present, "--out", path)
    return path


def test_it_holds_each_windows_code_in_eight_bytes_and_nothing_for_the_month_between(index, story):
    codes = open_index(index)
    assert isinstance(codes.codes, np.memmap)
    assert codes.codes.shape[0] == pytest.approx((40_000 + 32_000) / 512, abs=2)
    assert index.stat().st_size - len(codes.encoder) - 8 * codes.codes.size < 500
    ((first, samples),) = Conditioner(make_config())(story.present[3])
    start = int(codes.hops(np.array([100]))[0]) * 512 - first
    assert codes.codes[100, 3] == Encoder.from_file().encode(samples[start : start + 1024], Workers(1))[0]


def test_search_finds_what_a_replay_finds(index, site, story, tmp_path):
    inputs = site.config, "--data", site.past, site.present
    inside("templates", "build", *inputs, "--catalog", site.catalog, "--out", tmp_path / "library")
    inside("replay", *inputs, "--templates", tmp_path / "library", "--out", tmp_path / "replayed")
    inside("search", *inputs, "--index", index, "--catalog", site.catalog, "--out", tmp_path / "searched")
    assert read_lines(tmp_path / "searched") == read_lines(tmp_path / "replayed")
    assert len(read_lines(tmp_path / "searched")) == 18


def test_a_few_candidates_hold_an_events_relatives(index, site, story, tmp_path):
    inputs = site.config, "--data", site.past, site.present, "--index", index, "--out", tmp_path / "out"
    known = next(event for event in story.catalog if event.id == story.planted[0].id)
    relatives = [format_time(event.time_ns + 10**9) for event in (known, *story.planted) if event.id == known.id]
    for count, expected in ((1, relatives[:1]), (14, relatives)):
        inside("search", *inputs, "--time", relatives[0], "--candidates", count)
        assert [line["time"] for line in read_lines(tmp_path / "out")] == expected


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda content: content[:-8], "damaged index: it has"),
        (lambda content: content[:100], "damaged index"),
        (lambda content: b"", "not a code index"),
        (lambda content: content[:16] + b"\x09" + content[17:], "index format 9 needs a newer wavehash"),
        (lambda content: content.replace(b"[2.0,", b"[3.0,", 1), "made with other conditioning: band (3.0, 15.0)"),
    ],
)
def test_a_bad_index_is_named(index, site, tmp_path, change, message):
    (tmp_path / "bad").write_bytes(change(index.read_bytes()))
    inputs = site.config, "--data", site.past, "--index", tmp_path / "bad", "--out", tmp_path / "out"
    assert f"bad: {message}" in inside("discover", *inputs, status=2)
