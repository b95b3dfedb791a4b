"""Stations, networks and machines whose clocks are wrong."""

import time
from dataclasses import replace

import pytest

from detector.core.datatypes.timebase import DAY_NS, NS
from tests.daemon.bench import assert_same, parted, whole
from tests.daemon.damage import drifting
from tests.support import detect


@pytest.mark.parametrize("stations", [{1}, {1, 2, 3, 4, 5}])
def test_records_from_the_future_cost_nothing(world, bench, stations):
    _, packets, expected = world
    ahead_ns = time.time_ns() + 365 * DAY_NS - packets[0].start_ns
    wrong = [replace(p, start_ns=p.start_ns + ahead_ns) for p in parted(packets, stations, 0, 5)[1]]
    bench.play(packets[:400])
    bench.take(wrong)
    bench.play(packets[400:])
    assert_same(bench.catalogue, expected[: max(len(bench.catalogue), len(expected) - 1)])
    assert_same(bench.settle(), expected)
    assert bench.pipeline.tally.counts()["dropped_packets"]["clock_ahead"] == len(stations)
    assert (bench.holes, bench.pipeline.searched_again_seconds) == ([], 0)


def test_a_network_whose_clocks_all_leap_into_the_future_is_followed(world, bench):
    _, packets, expected = world
    ahead_ns = (time.time_ns() + DAY_NS - packets[0].start_ns) // (512 * NS) * (512 * NS)
    bench.play(packets[:200])
    bench.play([replace(packet, start_ns=packet.start_ns + ahead_ns) for packet in packets[200:]])
    assert [found.time_ns - ahead_ns for found in bench.settle()[-20:]] == [found.time_ns for found in expected[-20:]]
    assert bench.store.position_ns < time.time_ns()
    bench.kill()  # With the clocks mended, no hole stays in the future.
    bench.play(packets[200:300])
    assert bench.holes == []


def test_the_search_goes_back_from_a_time_that_all_stations_had_wrong(world, bench, caplog):
    _, packets, expected = world
    bench.play([replace(packet, start_ns=packet.start_ns + 100 * DAY_NS) for packet in packets[:5]])
    bench.play(packets)
    assert "goes back to their time" in caplog.text
    assert_same(bench.catalogue, expected[: max(len(bench.catalogue), len(expected) - 1)])
    assert bench.holes == []


def test_one_old_clock_that_is_left_in_an_outage_does_not_take_the_search_back(world, bench):
    rest, own = parted(parted(world[1], {1, 2, 3, 4}, 400, 700)[0], {5}, 0, 9999)
    for packet in sorted(rest + own, key=lambda packet: packet.start_ns):
        wrong = packet.channel == "XX.S05..HHZ"
        bench.take([replace(packet, start_ns=packet.start_ns - wrong * 7168 * DAY_NS)], 5 * wrong)
        assert bench.pipeline.position_ns is None or bench.pipeline.position_ns >= world[1][0].start_ns - NS
    assert bench.pipeline.holes.seconds < 4 * 300 + 1200


def test_a_slow_system_clock_and_a_dead_channel_drop_nothing(world, bench, monkeypatch):
    first_ns = world[1][0].start_ns
    monkeypatch.setattr(time, "time_ns", lambda: first_ns + round((bench.now - 180) * NS))
    bench.play(parted(world[1], {2}, 100, 9999)[0])
    assert [found.time_ns for found in bench.settle()] == [found.time_ns for found in world[2]]
    assert bench.pipeline.tally.counts()["dropped_packets"]["clock_ahead"] == 0


@pytest.mark.parametrize("days", [-7168, 365])
def test_a_wrong_clock_among_the_first_to_be_heard_does_not_set_the_beginning(world, bench, days):
    packets = world[1][:100]
    for packet in packets:
        bench.take([replace(packet, start_ns=packet.start_ns + (packet.channel == "XX.S01..HHZ") * days * DAY_NS)])
        position_ns = bench.pipeline.position_ns
        assert position_ns is None or abs(position_ns - packets[0].start_ns) < 100 * NS
    assert bench.pipeline.position_ns


def test_clocks_that_drift_off_the_grid_give_replays_catalogue_through_restarts(world, bench):
    search, packets, _ = world
    clocks = zip(whole(packets), (2, 3, 4, -4, 4.5), (4e-6, 5e-6, 8e-6, -6e-6, 1e-6), strict=True)
    sent = sorted((one for clock in clocks for one in drifting(*clock)), key=lambda packet: packet.end_ns)
    for first in range(0, len(sent), 300):
        bench.play(sent[first : first + 300])
        bench.kill()
    assert_same(bench.settle(), detect(search.config, search.library, sent))
    assert bench.holes == []
