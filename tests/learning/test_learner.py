import shutil
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from detector import Packet, load_config, load_library
from detector.core.compute.workers import Workers
from detector.core.datatypes.timebase import format_time, parse_time
from detector.hashing.encoder import Encoder
from detector.learning.learner import Learner
from detector.learning.learner_files import open_learner_files, with_learnt
from detector.learning.recording import ArchiveRecording
from detector.simulation.network import coloured_noise
from detector.templates.edit import recoded
from detector.waveforms.files import mseed
from detector.waveforms.files.archive import Archive
from tests.learning.discovery.test_discover import INTERFERENCE, RING, THROUGH_ROCK, WIDE, disturbed
from tests.learning.stories import LEARNING, quake_at, replay, sources_of, swarm, time_of
from tests.support import MS, T0, inside, random_split, read_lines, read_rows

ENABLED = "learn: {enabled: true}\n"


def learnt(sources, quakes):
    return [quake_at(source.time_ns, quakes).source for source in sources]


def test_each_source_that_repeats_is_learnt_once_and_looks_back(taught):
    assert learnt(taught.sources, taught.quakes) == [0, 1, 3]
    names = dict(zip([0, 1, 3], (source.id for source in taught.sources), strict=True))
    found = [(quake_at(parse_time(line["time"]), taught.quakes), line["template"]) for line in taught.found]
    assert found == [(quake, names[quake.source]) for quake in taught.quakes if quake.source in names]
    assert all(name.startswith("learnt-") for name in names.values())


def test_a_source_is_learnt_by_the_step_of_its_third_event(taught):
    for source, number in zip(taught.sources, [0, 1, 3], strict=True):
        third = [quake for quake in taught.quakes if quake.source == number][2]
        assert source.learnt_ns < time_of(third) + 65_000 * MS


def test_a_pair_is_learnt_once_no_third_tick_has_come(tmp_path):
    packets, quakes = swarm(1, [0, 1, 0, 2, 3, 4])
    ((source,), found) = replay(tmp_path, packets)
    assert source.learnt_ns > 2 * time_of(quakes[2]) - time_of(quakes[0])
    assert (source.events, len(found)) == (2, 2)


@pytest.mark.parametrize(
    "kinds", [["hum"], *([kind] for kind in list(INTERFERENCE)[1:]), ["hum", "a pulser by the clock"]]
)
def test_interference_is_not_learnt(tmp_path, kinds):
    packets = [packet.part(0, 60_000) for packet in disturbed(*kinds)]
    assert replay(tmp_path, packets, config=WIDE + ENABLED) == ([], [])


def test_packets_and_kills_change_nothing(taught, tmp_path):
    rng, config = np.random.default_rng(0), load_config(taught.config)
    mseed.write(tmp_path / "data", [part for packet in taught.packets for part in random_split(packet, rng, 900)])
    archive, kills, done = Archive([tmp_path / "data"]), 0, False
    while not done:
        with open_learner_files(tmp_path, config, None, durable=False) as files:
            learner = Learner(config, ArchiveRecording(archive.pieces), files, None)
            while not (done := (step := learner.due(archive.end_ns)) is None):
                most = int(rng.integers(1, 80)) if rng.random() < 0.5 else 10**9
                if len(list(islice(learner.take(step), most))) == most:
                    kills += 1
                    break
    assert kills > 3
    assert sources_of(tmp_path) == taught.sources
    assert (tmp_path / "codes.whidx").read_bytes() == (taught.state / "codes.whidx").read_bytes()


def test_the_number_is_bounded(taught, tmp_path):
    config = LEARNING.replace("true", "true, most_templates: 1")
    assert replay(tmp_path, taught.packets, config=config)[0] == taught.sources[:1]


def test_a_removed_source_is_not_learnt_again(taught, tmp_path):
    (first, *_), _ = replay(tmp_path, taught.packets, "--end", format_time(time_of(taught.quakes[7])))
    inside("learnt", "remove", tmp_path / "state", first.id)
    sources, found = replay(tmp_path, taught.packets)
    assert sources == [taught.sources[0]._replace(removed=True), *taught.sources[1:]]
    assert [line["id"] for line in found] == [line["id"] for line in taught.found if line["template"] != first.id]
    assert first.id not in inside("learnt", "list", tmp_path / "state")
    assert first.id in inside("learnt", "list", tmp_path / "state", "--removed")


def test_what_the_users_library_explains_is_not_learnt(taught, tmp_path):
    (tmp_path / "catalog.csv").write_text(f"id,time\nmine,{format_time(time_of(taught.quakes[0]) + 1000 * MS)}\n")
    inputs = "--catalog", tmp_path / "catalog.csv", "--data", taught.data, "--out", tmp_path / "library"
    inside("templates", "build", taught.config, *inputs)
    before = (tmp_path / "library").read_bytes()
    sources, found = replay(tmp_path, taught.packets, "--templates", tmp_path / "library")
    assert learnt(sources, taught.quakes) == [1, 3]
    assert [line["template"] == "mine" for line in found] == [q.source == 0 for q in taught.quakes if q.source != 2]
    assert (tmp_path / "library").read_bytes() == before


def test_an_exported_library_finds_the_same_and_is_not_doubled(taught, tmp_path):
    library = tmp_path / "library"
    assert "3 templates" in inside("learnt", "export", taught.state, "--out", library)
    (tmp_path / "plain.yaml").write_text(LEARNING.replace("true", "false"))
    inside("replay", tmp_path / "plain.yaml", "--templates", library, "--data", taught.data, "--out", tmp_path / "out")
    assert read_lines(tmp_path / "out") == taught.found
    shutil.copytree(taught.state, tmp_path / "state")
    assert replay(tmp_path, taught.packets, "--templates", library) == (taught.sources, taught.found)


def test_learnt_templates_take_the_encoder_of_the_users_library(taught, library, tmp_path):
    inside("learnt", "export", taught.state, "--out", tmp_path / "library")
    learnt = load_library(tmp_path / "library")
    other = replace(learnt, encoder=b"another", code=~learnt.code)
    both = with_learnt(library, [other])
    assert both.ids == library.ids + learnt.ids
    assert (both.code[len(library.code) :] == recoded(learnt, Encoder.from_file(), Workers(1)).code).all()
    assert np.mean(both.code[len(library.code) :] == learnt.code) > 0.9


def test_search_and_discover_read_the_state_folder(taught, tmp_path):
    inputs = taught.config, "--data", taught.data, "--index", taught.state, "--out", tmp_path / "out"
    inside("search", *inputs, "--time", format_time(time_of(taught.quakes[0]) + 1000 * MS))
    assert len(read_lines(tmp_path / "out")) == 5
    inside("discover", *inputs, "--candidates", 100)
    assert len(read_rows(tmp_path / "out")) == 11


def test_a_station_that_comes_later_is_taken_in(taught, tmp_path):
    packets = [taught.packets[0].part(30_000, 10**6), *taught.packets[1:]]
    sources, found = replay(tmp_path, packets)
    assert learnt(sources, taught.quakes) == [0, 1, 3]
    assert (sources[0].channels, sources[-1].channels, len(found)) == (4, 5, 11)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("learnt list {folder}", "not the state folder of a run with learn.enabled"),
        ("learnt remove {state} nobody", "has learnt no template named nobody"),
        ("learnt export {state} nobody --out {folder}/library", "has no learnt template named nobody"),
        ("learnt export {state} --out {state}/codes.whidx", "already uses that file"),
        ("replay {folder}/off --data {data} --out {folder}/out", "--templates is required"),
        ("replay {folder}/band --data {data} --state {state} --out {folder}/out", "band (2.0, 15.0)"),
        ("replay {folder}/length --data {data} --state {state} --out {folder}/out", "template.length 8"),
        ("run {folder}/spool --state {folder}/new", "learn.enabled needs service.spool"),
    ],
)
def test_mistakes_are_named(taught, tmp_path, arguments, message):
    changes = {"off": ("true", "false"), "band": ("[2,", "[3,"), "length": ("8.0", "7.0")}
    for name, change in (changes | {"spool": ("learn:", "service: {spool: false}\nlearn:")}).items():
        (tmp_path / name).write_text(LEARNING.replace(*change))
    words = arguments.format(folder=tmp_path, state=taught.state, data=taught.data).split()
    assert message in inside(*words, status=2)


@pytest.mark.long
def test_a_day_of_noise_with_hum_and_calibration_pulses_teaches_nothing(tmp_path):
    rng, size = np.random.default_rng(0), 8_640_000
    traces = coloured_noise(rng, (6, size), 1.0, 0.25)
    turns = 2 * np.pi * np.cumsum(12.5 + 0.01 * np.sin(np.arange(size) / 30_000)) / 100
    traces += (np.arange(size) // 720_000 % 2) * rng.uniform(0.3, 2, (6, 1)) * np.sin(turns + rng.uniform(0, 6, (6, 1)))
    for at in range(100_000, size, 360_000):  # A pulse comes each hour, through every sensor's own response.
        traces[:, at : at + 400] += THROUGH_ROCK
    for at in rng.integers(0, size - 400, 40):  # One step of current goes into all the coils.
        traces[:, at : at + 400] += rng.uniform(0.3, 3) * RING
    for at in rng.integers(0, size - 400, 40):  # These pulses are at one station alone.
        traces[2, at : at + 400] += rng.uniform(1, 3) * RING[::-1]
    packets = [Packet(f"XX.S{n}..HHZ", T0, 100.0, np.rint(200 * own).astype(np.int32)) for n, own in enumerate(traces)]
    assert replay(tmp_path, packets) == ([], [])
