"""A real daemon whose server passes on damage, flat channels and drifting clocks."""

import json
import random
from dataclasses import replace

import pytest

from detector.core.datatypes.timebase import NS
from detector.waveforms.files.archive import Archive, packets
from tests.daemon.bench import whole
from tests.daemon.damage import drifting, flattened, garbled
from tests.daemon.outages import Network, settle, simulated
from tests.daemon.ring_server import RingServer, records_of
from tests.support import DATA, needs_recordings, stored, wait_for

MALFORMED = 'wavehash_dropped_packets_total{reason="malformed"}'


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    return simulated(tmp_path_factory.mktemp("network"), 12, "max_latency: 2\n")


@pytest.fixture
def st_helens(case_library, tmp_path):
    case = DATA / "st-helens"
    (config := tmp_path / "config.yaml").write_text(f"{(case / 'config.yaml').read_text()}max_latency: 10\n")
    return Network(
        config, case_library("st-helens"), list(packets(Archive([case / "waveforms"]).pieces, 600)), 0, 0, 0, 0
    )


@pytest.mark.parametrize("version", [3, 4])
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.long) for seed in range(1, 10))])
def test_a_fuzzed_stream_neither_stops_the_daemon_nor_makes_it_reconnect(network, tmp_path, version, seed):
    rng, records = random.Random(seed), network.records
    hit = set(rng.sample(range(len(records) - 30), len(records) // 4))

    def garble(place, frame):
        """The same place in the ring is always damaged in the same way."""
        return garbled(frame, random.Random(f"{seed} {place}")) if place in hit else frame

    with RingServer(records, version=version, garble=garble) as server, network.daemon(tmp_path, server) as daemon:
        daemon.reaches("wavehash_packets_total", len(records) - len(hit))
        daemon.reaches("wavehash_position_timestamp_seconds", records[-1].end_ns / NS - 60)
        wait_for(lambda: daemon.metrics()["wavehash_unsearched_seconds"] == 0)
        metrics, searched = daemon.metrics(), json.loads(daemon.get("/coverage")[1])
        assert (metrics["wavehash_reconnects_total"], daemon.get("/healthz")[0]) == (0, 200)
        assert metrics[MALFORMED] > len(hit) / 2
        assert len(searched) > len(hit) / 4
        daemon.stop()
    assert "Traceback" not in daemon.log.read_text()


def check_flat_channels(network, folder, count, seconds):
    """Check a run in which `count` channels send zeros after `seconds`, and their true samples come last."""
    expected, start_ns = network.replay(folder, network.records), network.records[0].start_ns + seconds * NS
    channels = sorted({packet.channel for packet in network.packets})
    names, unready = channels[:count], f"{len(channels) - count} live channels, and detection needs"
    sent = records_of(flattened(one, start_ns, 2**62) if one.channel in names else one for one in network.packets)
    with RingServer(sent[: len(sent) // 2]) as server, network.daemon(folder, server) as daemon:
        daemon.says("silent since")
        wait_for(lambda: server.put(sent[len(server.ring) :][:3]) or unready in daemon.get("/readyz")[1], 60)
        server.put(sent[len(server.ring) :])
        settle(daemon, folder, network.replay(folder, server.ring))
        assert len(stored(folder)) < len(expected) / 2
        assert {hole["channel"] for hole in json.loads(daemon.get("/holes")[1])} >= set(names)
        server.put(one for one in network.records if one.channel in names and one.end_ns > start_ns)
        settle(daemon, folder, expected)
    return expected


def test_flat_channels_are_holes_until_their_true_samples_come(network, tmp_path):
    check_flat_channels(network, tmp_path, 3, 100)


@needs_recordings
@pytest.mark.long
def test_st_helens_with_five_flat_channels(st_helens, tmp_path):
    assert len(check_flat_channels(st_helens, tmp_path, 5, 1200)) == 221


@needs_recordings
@pytest.mark.long
def test_st_helens_with_drifting_clocks_and_a_restart(st_helens, tmp_path):
    rng, sent = random.Random(0), []
    for trace in whole(st_helens.packets):
        sent += drifting(trace, rng.uniform(2, 4), rng.uniform(5e-7, 8e-7))
    network = replace(st_helens, packets=sent)
    expected, half = network.replay(tmp_path, network.records), len(network.records) // 2
    with RingServer(network.records[:half]) as server:
        with network.daemon(tmp_path, server) as daemon:
            daemon.reaches("wavehash_position_timestamp_seconds", network.records[half].end_ns / NS - 60)
        server.put(network.records[half:])
        with network.daemon(tmp_path, server) as daemon:
            settle(daemon, tmp_path, expected)
    assert len(expected) > 200
