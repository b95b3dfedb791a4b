"""Whatever happens to the packets on their way, the settled catalogue is replay's."""

import json
from dataclasses import replace

import numpy as np
import pytest
import scipy.signal

from detector import Detection
from detector.search.replay.replay import Replay
from detector.search.search import Search
from detector.simulation.scenario import scenario
from detector.waveforms.files import mseed
from detector.waveforms.files.archive import Archive
from tests.daemon.bench import Bench, assert_same
from tests.support import make_config, make_library, random_split


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    """Twenty minutes with gaps, in which one channel has another rate and one is off the grid."""
    folder, story = tmp_path_factory.mktemp("world"), scenario(stations=5, sources=10, repeats=30, seed=5)
    library, (a, b, c, d, e) = make_library(folder, make_config(), story.past, story.catalog), story.present
    slow = replace(b, rate=50.0, samples=scipy.signal.resample_poly(b.samples.astype(float), 1, 2).astype(np.float32))
    traces = [a, slow, replace(c, start_ns=c.start_ns + 3_000_001), d.part(0, 30_000), d.part(30_002, 50_000)]
    traces += [d.part(64_000, 10**6), e.part(9_000, 70_000), e.part(70_400, 100_000)]
    mseed.write(folder / "data.mseed", traces)
    expected = list(Replay.of(make_config(), library, Archive([folder / "data.mseed"])).run())
    assert len(expected) >= 28
    assert {found.channels for found in expected} == {4, 5}
    return library, traces, expected


def arrivals(traces, rng):
    """Return pairs of arrival time in seconds and packet. Some stretches are sent again in other records."""
    packets = [p for trace in traces for p in random_split(trace, rng, rng.choice([300, 2000, 30_000]))]
    for trace in traces:
        first, stop = np.sort(rng.integers(len(trace.samples), size=2))
        packets += random_split(trace.part(first, stop + 1), rng, 5000) * int(rng.integers(3))
    at = np.array([packet.end_ns for packet in packets]) / 1e9
    at -= at.min()
    channels, kind = np.unique([packet.channel for packet in packets], return_inverse=True)[1], rng.integers(6)
    if kind == 0:  # Some packets are late, and a few very late.
        at += rng.exponential(10 ** rng.uniform(0, 2.5), len(at)) * (rng.random(len(at)) < rng.random())
    elif kind == 1:  # Each station has a delay of its own.
        at += rng.uniform(0, 600, 5)[channels]
    elif kind == 2:  # Outages, after which the backlog comes at once, oldest or newest first.
        for channel in rng.integers(5, size=8):
            start = rng.uniform(0, 1000)
            cut_off = (channels == channel) & (at > start) & (at < (back := start + rng.uniform(0, 600)))
            at[cut_off] = back + rng.choice([-1e-3, 1e-3]) * (at[cut_off] - back)
    elif kind == 3:  # One station after another.
        at = rng.permutation(5)[channels] * rng.choice([2, 30, 300]) + at / 1000
    else:
        at = -at if kind == 4 else rng.permutation(at)
    at = (at - at.min()) * rng.choice([1, 1, 0.01])
    return [(at[number], packets[number]) for number in np.argsort(at, kind="stable")]


def follow(heard, bench):
    """Apply the published detections and revisions as a subscriber would."""
    catalogue, seen = heard
    for found in bench.store.after(max(catalogue, default=0), 10**6):
        catalogue[found.sequence] = found
    for text in bench.store.revisions_after(len(seen), 10**6):
        seen.append(revision := json.loads(text))
        new = revision.get("detection")
        catalogue[revision["sequence"]] = new and Detection.from_json(json.dumps(new))


def check(world, folder, seed):
    (library, traces, expected), rng = world, np.random.default_rng(seed)
    search = Search(make_config(max_latency=float(rng.choice([2, 20, 120])), threads=1), library)
    stream, heard = arrivals(traces, rng), ({}, [])
    with Bench(search, folder) as bench:
        while stream:
            batch, stream = stream[: (size := rng.geometric(0.2))], stream[size:]
            bench.take([packet for _, packet in batch], max(0, batch[-1][0] - bench.now), rng.choice([0, 1, 5, 10**6]))
            follow(heard, bench)
            if (draw := rng.random()) < 0.02:
                bench.kill()
            elif draw < 0.03:
                bench.pipeline.use(search, bench.now)
        assert_same(catalogue := bench.settle(), expected)
        follow(heard, bench)
        assert sorted(filter(None, heard[0].values()), key=lambda found: found.time_ns) == catalogue
        searched = bench.store.searched.touching(library.channels)
        assert list(searched) == list(bench.pipeline.spool.received.of(library.channels))
        assert not bench.store.holes.touching(library.channels) & searched
    assert_same(list(Replay.of(search.config, library, Archive([folder / "spool"])).run()), expected)


@pytest.mark.parametrize("seed", range(6))
def test_any_order_delay_duplication_and_record_length_with_kills(world, tmp_path, seed):
    check(world, tmp_path, seed)


@pytest.mark.long
def test_many_more(world, tmp_path):
    for seed in range(6, 506):
        check(world, tmp_path / str(seed), seed)
