from dataclasses import replace

import numpy as np
import pytest

from detector import Packet
from detector.catalog.events import read_catalog
from detector.learning.discovery.discover import is_machine
from detector.simulation.network import Quake, SimulatedNetwork, coloured_noise
from detector.simulation.scenario import CONFIG
from detector.waveforms.files import mseed
from tests.support import MS, T0, configured, inside, read_rows, wavehash

WIDE = "sampling_rate: 250\nband: [5, 80]\ntemplate: {before: 0.2, length: 3}\n"
WIDE += "detection: {threshold: 0.25, min_separation: 1, min_channels: 4}\n"
SIZE = 120_000


def discover(folder, config, packets, *flags):
    mseed.write(folder / "data", packets)
    (folder / "config").write_text(config)
    said = inside("discover", folder / "config", "--data", folder / "data", "--out", folder / "out", *flags)
    return read_rows(folder / "out"), said


def hum(traces, rng):
    turns = 2 * np.pi * np.cumsum(50 + 0.02 * np.sin(np.arange(SIZE) / 9000)) / 250
    traces += rng.uniform(1, 3, (6, 1)) * np.sin(turns + rng.uniform(0, 6, (6, 1)))


def pulses(times, shapes, smallest, largest):
    def add(traces, rng):
        for at in times(rng):
            traces[:, at : at + 400] += rng.uniform(smallest, largest) * shapes

    return add


def regular(rng):
    return range(3000, SIZE - 3000, 7500)


def irregular(rng):
    return np.cumsum(rng.integers(3000, 9000, 12))


RING = 30 * np.sin(np.arange(400) * 0.6) * np.exp(-np.arange(400) / 40)
THROUGH_ROCK = np.random.default_rng(5).normal(0, 15, (6, 400)) * np.exp(-np.arange(400) / 90)
INTERFERENCE = {
    "hum": hum,
    "pulses on every channel": pulses(irregular, RING * np.array([[1], [2], [-1], [1], [0.5], [1]]), 0.3, 3),
    "pulses on one sensor": pulses(irregular, THROUGH_ROCK * (np.arange(6) < 2)[:, None], 1, 3),
    "a pulser by the clock": pulses(regular, THROUGH_ROCK, 0.5, 2),
    "a pulser of one size": pulses(irregular, THROUGH_ROCK, 1, 1),
}


def disturbed(*kinds):
    rng = np.random.default_rng(1)
    traces = coloured_noise(rng, (6, SIZE), 0.5, 0.4)
    for kind in kinds:
        INTERFERENCE[kind](traces, rng)
    ids = ["XX.A..HHZ", "XX.A..HHN", *(f"XX.{name}..HHZ" for name in "BCDE")]
    return [Packet(name, T0, 250.0, trace) for name, trace in zip(ids, traces, strict=True)]


@pytest.mark.parametrize("kind", INTERFERENCE)
def test_interference_repeats_and_is_not_proposed(tmp_path, kind):
    assert discover(tmp_path, WIDE, disturbed(kind))[0] == []
    assert len(discover(tmp_path, WIDE, disturbed(kind), "--allow", "hum" if kind == "hum" else "noise")[0]) >= 8


@pytest.mark.long
@pytest.mark.parametrize("kind", list(INTERFERENCE)[1:])
def test_nor_are_pulses_in_a_hum(tmp_path, kind):
    assert discover(tmp_path, WIDE, disturbed("hum", kind))[0] == []


@pytest.fixture(scope="module")
def swarm():
    rng, sources = np.random.default_rng(0), [0, 1, 0, 2, 1, 0, 1, 0, 3, 0]
    quakes = [
        Quake(5000 * n + int(rng.integers(1000, 2500)), s, rng.uniform(1.5, 30), 0.95) for n, s in enumerate(sources)
    ]
    return SimulatedNetwork(5, 4, 0).record(T0, 52_000, quakes), [quake for quake in quakes if quake.source < 2]


def test_repeats_are_found_once_each_in_their_families(swarm, tmp_path):
    packets, repeats = swarm
    packets = [replace(packets[0], samples=packets[0].samples[:30_000]), *packets[1:]]
    rows, said = discover(tmp_path, CONFIG, packets)
    assert [row["family"] for row in rows] == [str(1 + quake.source) for quake in repeats]
    for event, quake in zip(read_catalog(tmp_path / "out"), repeats, strict=True):
        assert 0 < event.time_ns - (T0 + quake.sample * 10 * MS) < 4000 * MS
    assert "coda" in said


@pytest.mark.long
def test_an_index_and_workers_change_nothing(swarm, tmp_path):
    expected, _ = discover(tmp_path, CONFIG, swarm[0])
    inputs = tmp_path / "config", "--data", tmp_path / "data"
    inside("index", *inputs, "--out", tmp_path / "index")
    wavehash("discover", *inputs, "--index", tmp_path / "index", "--workers", 1, "--out", tmp_path / "again")
    assert read_rows(tmp_path / "again") == expected


def test_one_short_wait_makes_no_clockwork():
    rng = np.random.default_rng(0)
    sizes, ncc = rng.normal(size=12), np.full(12, 0.6)
    assert not is_machine(np.cumsum([0, 60, *rng.integers(500, 50_000, 10)]), sizes, ncc)
    assert is_machine(np.arange(12) * 60, sizes, ncc)
    assert is_machine(np.cumsum([0, 1, *rng.integers(1, 9, 10)]) * 3000, sizes, ncc)


def test_one_channel_in_windows_that_do_not_overlap(story, site, tmp_path):
    mseed.write(tmp_path / "data", story.present[:1])
    config = configured(site, tmp_path, "hop_samples: 1024")
    assert "windows of 1 channel\n" in inside("index", config, "--data", tmp_path / "data", "--out", tmp_path / "index")
