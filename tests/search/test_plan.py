"""These tests check for which templates the hash is used, and that the search then loses no match."""

from dataclasses import replace

import numpy as np
import pytest

from detector import Detector
from detector.hashing.encoder import Encoder
from detector.search.pruning import Pruning
from detector.search.search import Search
from detector.simulation.scenario import scenario
from detector.templates.edit import joined
from tests.support import inside, make_config, make_library, matches_of, split

KEYS = {"template__length": 10.24, "detection__threshold": 0.7}


@pytest.fixture(scope="module")
def swarm():
    return scenario(stations=8, sources=40, repeats=60, seed=1)


@pytest.fixture(scope="module")
def small(swarm, tmp_path_factory):
    return make_library(tmp_path_factory.mktemp("plan"), make_config(**KEYS), swarm.past, swarm.catalog)


@pytest.fixture(scope="module")
def large(small):
    """Return a library with enough copies of the templates for the encoding of the data to pay."""
    library = small
    for turn in range(7):
        library = joined(library, replace(library, ids=[f"{name}-{turn}" for name in library.ids]))
    return library


def plan(library, **keys):
    return Detector(make_config(**KEYS | keys), library).summary()["plan"]


@pytest.mark.parametrize("dead", [0, 2])
def test_the_hash_prunes_most_pairs_and_keeps_the_matches_which_random_codes_lose(swarm, small, large, dead):
    stream = split(swarm.present[dead:], 2000)
    wanted, events = matches_of(make_config(**KEYS, search__mode="exhaustive"), small, stream)
    assert len(wanted) >= 10
    found, detections = matches_of(make_config(**KEYS), large, stream)
    assert found >= wanted
    assert detections == events
    scrambled = replace(large, code=np.random.default_rng(0).integers(0, 2**64, large.code.shape, np.uint64))
    assert len(matches_of(make_config(**KEYS), scrambled, stream)[0] & wanted) < 0.5 * len(wanted)
    detector = Detector(make_config(**KEYS), large)
    detector.push(*stream)
    assert detector.summary()["pairs_correlated"] < (0.5 if dead else 0.3) * detector.summary()["pairs"]


def test_single_hops_give_what_blocks_give_and_encode_each_window_once(swarm, large, monkeypatch):
    encoded, encode = [], Encoder.encode

    def counted(self, windows, workers):
        encoded.append(windows.shape[0] * windows.shape[1] if windows.ndim == 3 else 0)
        return encode(self, windows, workers)

    monkeypatch.setattr(Encoder, "encode", counted)
    live = Detector(make_config(**KEYS), large)
    detections = [found for packet in split(swarm.present, 400) for found in live.push(packet)]
    assert 0 < sum(encoded) / 8 - live.summary()["windows"] <= 4
    detections += live.flush()
    replay = Detector(make_config(**KEYS, threads=2), large)
    assert list(replay.run(split(swarm.present, 9000))) == detections
    assert replay.summary()["pairs_correlated"] == live.summary()["pairs_correlated"]


def test_the_plan_says_why(swarm, small, large, tmp_path):
    assert plan(large)["pruned"] > len(large.ids) / 2
    short = make_library(tmp_path, make_config(template__length=4.0), swarm.past, swarm.catalog)
    unplanted = replace(large, repeat_distances=np.full_like(large.repeat_distances, np.nan))
    for found, why in (
        (plan(small), "encoding the data would cost more"),
        (plan(large, detection__threshold=0.3), "needs a threshold of at least 0.7"),
        (plan(large, search__hash=False), "search.hash is off"),
        (plan(large, channels__exclude=["XX.S01.*"]), "build the library again"),
        (plan(unplanted), "build the library again"),
        (plan(short, template__length=4.0), "at least 768 samples"),
        (plan(replace(large, repeat_distances=large.repeat_distances * [1, 1, 2])), "it would pass 100% of the noise"),
    ):
        assert (found["pruned"], why in found["why"]) == (0, True), found


@pytest.mark.parametrize(("events", "least", "most"), [(0.15, 0, 0.02), (0.6, 0.3, 1)])
def test_some_events_in_the_background_do_not_count_as_noise(small, events, least, most):
    """The events are windows with the template's head codes, which are made its tail codes too."""
    search = Search(make_config(**KEYS), small)
    best = int(Pruning(small, np.arange(len(small.ids)), search.geometry, search.workers).background_shares().argmin())
    own, code, background = small.traces(best), small.code.copy(), small.background.copy()
    code[own] = code[own, :1]
    background[: round(events * len(background)), small.channel[own]] = code[own, 0]
    library = replace(small, code=code, background=background)
    assert least <= Pruning(library, np.array([best]), search.geometry, search.workers).background_shares()[0] <= most


def test_check_and_replay_print_the_plan(site, tmp_path):
    inputs = site.config, "--templates", site.templates
    assert "search: search.shortlist: the hash passes 4" in inside("check", *inputs)
    assert "plan: search.keep" in inside(
        "replay", *inputs, "--data", site.present, "--out", tmp_path / "o", "--keep", 0.5
    )
