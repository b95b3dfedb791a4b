"""The daemon against data in the order of real outages. What the server can deliver must give replay's catalogue."""

import json
import time

import pytest

from detector.core.datatypes.timebase import NS, format_time, parse_time
from detector.waveforms.files.archive import Archive, packets
from tests.daemon.outages import YEAR_NS, Network, misdated, settle, simulated, write
from tests.daemon.ring_server import RingServer, records_of
from tests.support import DATA, inside, needs_recordings, wait_for

LATE = 'wavehash_dropped_samples_total{reason="late"}'


@pytest.fixture(
    scope="module", params=["simulated", pytest.param("st-helens", marks=[pytest.mark.long, needs_recordings])]
)
def network(request, tmp_path_factory, case_library):
    if request.param == "simulated":
        return simulated(tmp_path_factory.mktemp("network"), 15, "max_latency: 4\n")
    case = DATA / request.param
    whole = list(packets(Archive([case / "waveforms"]).pieces, 1e5))
    outage = parse_time("2004-09-24T00:45:00Z"), parse_time("2004-09-24T01:15:00Z")
    return Network(case / "config.yaml", case_library(request.param), whole, *outage, 5, 2**15)


@pytest.fixture(scope="module")
def expected(network, tmp_path_factory):
    found = network.replay(tmp_path_factory.mktemp("replay"), network.records)
    assert sum(network.down_ns < parse_time(line["time"]) < network.up_ns for line in found) >= 4
    return found


def deliver(daemon, server, records):
    """Put records into the ring, and wait until the daemon has searched what they allow."""
    wait_for(lambda: server.drained)
    server.put(records)
    daemon.reaches("wavehash_position_timestamp_seconds", records[-1].end_ns / NS - 60)


@pytest.mark.long
def test_stations_come_back_one_by_one_each_with_its_backlog(network, expected, tmp_path):
    with RingServer(version=3) as server, network.daemon(tmp_path, server) as daemon:
        deliver(daemon, server, network.before)
        for records in network.returns():
            server.put(records)
            time.sleep(network.pause_seconds)
        settle(daemon, tmp_path, expected)


@pytest.mark.long
def test_such_an_outage_lies_in_the_ring_and_the_link_is_slow(network, expected, tmp_path):
    ring = network.before + [record for records in network.returns() for record in records]
    with RingServer(ring, bits_per_second=2e6) as server, network.daemon(tmp_path, server) as daemon:
        settle(daemon, tmp_path, expected)


def test_one_station_comes_after_another(network, expected, tmp_path):
    ring = sorted(network.records, key=lambda record: record.station)
    with RingServer(ring) as server, network.daemon(tmp_path, server) as daemon:
        settle(daemon, tmp_path, expected)


@pytest.mark.parametrize("heard", ["at once", pytest.param("only by asking", marks=pytest.mark.long)])
def test_a_backlog_comes_long_after_its_stations_live_data(network, expected, tmp_path, heard):
    """Without two stations some events are missed, and others are found on fewer channels."""
    first, second = ([one for one in network.during if one.station == name] for name in network.stations[:2])
    second = second[len(second) // 2 :]
    backlog = set(first + second)
    with RingServer() as server, network.daemon(tmp_path, server) as daemon:
        deliver(daemon, server, [record for record in network.records[:-50] if record not in backlog])
        if heard == "only by asking":  # The new connection starts behind the backlog.
            server.stop()
            server.ring[len(network.before + network.during) - len(backlog) + 50 : 0] = first + second
            server.restart()
        else:
            server.put(first + second)
        server.put(network.records[-50:])
        metrics = settle(daemon, tmp_path, expected)
        assert min(metrics[LATE], metrics["wavehash_holes_total"], metrics["wavehash_searched_again_seconds_total"])
        assert json.loads(daemon.get("/revisions?after=0")[1])
        wait_for(lambda: daemon.metrics()["wavehash_missing_seconds"] < (network.up_ns - network.down_ns) / NS / 10)


@pytest.mark.parametrize("fault", [pytest.param("ignores the start time", marks=pytest.mark.long), "has wrapped"])
def test_what_the_server_cannot_deliver_is_a_hole_that_backfill_mends(network, expected, tmp_path, fault):
    with RingServer() as server:
        with network.daemon(tmp_path, server) as daemon:
            deliver(daemon, server, network.before)
            daemon.reaches("wavehash_packets_total", len(network.before))
            daemon.stop()
        server.put(network.during)
        if fault == "has wrapped":
            server.capacity = len(network.after)
            server.put(network.after)
        else:
            server.times = "ignore"
        with network.daemon(tmp_path, server) as daemon:
            if fault != "has wrapped":
                deliver(daemon, server, network.after)
            metrics = settle(daemon, tmp_path, network.replay(tmp_path, network.before + network.after))
            outage_seconds = (network.up_ns - network.down_ns) / NS
            assert metrics["wavehash_holes_total"]
            assert (
                min(metrics["wavehash_hole_seconds_total"], metrics["wavehash_missing_seconds"]) > outage_seconds - 10
            )
            daemon.says("WARNING: .*hole")
            middle = format_time((network.down_ns + network.up_ns) // 2)
            holes = [hole for hole in json.loads(daemon.get("/holes")[1]) if hole["start"] < middle < hole["end"]]
            assert {hole["channel"] for hole in holes} == {record.channel for record in network.during}

            inputs = network.config, "--templates", network.templates, "--state", tmp_path / "state"
            inside("backfill", *inputs, "--data", write(tmp_path / "archive.mseed", network.records))
            settle(daemon, tmp_path, expected)
            wait_for(lambda: daemon.metrics()["wavehash_missing_seconds"] < outage_seconds / 10)


@pytest.mark.long
def test_records_dated_next_year_lie_in_the_ring(network, expected, tmp_path):
    """One record is a year ahead of the data, and another is a year ahead of the computer's clock."""
    record = network.before[20]
    wrong = misdated(record, YEAR_NS) + misdated(record, (time.time_ns() - record.start_ns) // NS * NS + YEAR_NS)
    with RingServer(bits_per_second=2e6) as server:
        with network.daemon(tmp_path, server) as daemon:
            deliver(daemon, server, network.before[:20] + wrong + network.before[20:])
            daemon.stop()
        server.put(network.during)
        with network.daemon(tmp_path, server) as daemon:
            deliver(daemon, server, network.after)
            assert settle(daemon, tmp_path, expected)['wavehash_dropped_packets_total{reason="clock_ahead"}']


@pytest.mark.long
def test_the_only_record_during_an_outage_is_dated_next_year(network, expected, tmp_path):
    """The server restarts before the outage ends, so the daemon must still know where to go on."""
    with RingServer() as server, network.daemon(tmp_path, server) as daemon:
        deliver(daemon, server, network.before)
        wait_for(lambda: daemon.metrics()["wavehash_unsearched_seconds"] == 0, 300)
        server.put(misdated(network.before[-1], YEAR_NS))
        daemon.reaches('wavehash_dropped_packets_total{reason="clock_ahead"}', 1)
        wait_for(lambda: daemon.metrics()["wavehash_unsearched_seconds"] == 0, 300)
        time.sleep(2 * network.pause_seconds)
        server.stop()
        server.ring.pop()  # Or it would send all that lies behind that record.
        server.put(network.during + network.after)
        server.restart()
        metrics = settle(daemon, tmp_path, expected)
        assert metrics["wavehash_position_timestamp_seconds"] <= network.records[-1].end_ns / NS


@pytest.mark.long
def test_records_span_more_than_max_latency(network, tmp_path):
    records = records_of(network.packets, network.long_record_bytes)
    with RingServer() as server, network.daemon(tmp_path, server) as daemon:
        for count, record in enumerate(records, 1):
            server.put([record])
            daemon.reaches("wavehash_packets_total", count)
        settle(daemon, tmp_path, network.replay(tmp_path, records))


@pytest.mark.long
def test_a_server_that_refuses_times_through_a_reload_and_a_kill(network, expected, tmp_path):
    half = len(network.before) // 2
    with RingServer(times="refuse", version=3) as server:
        with network.daemon(tmp_path, server) as daemon:
            deliver(daemon, server, network.before[:half])
            inside("reload", "--state", tmp_path / "state")
            deliver(daemon, server, network.before[half:])
        server.put(network.during)
        with network.daemon(tmp_path, server) as daemon:
            deliver(daemon, server, network.after)
            assert settle(daemon, tmp_path, expected)["wavehash_source_refuses_times"]


@pytest.mark.long
def test_two_servers_stand_in_for_each_other(network, expected, tmp_path):
    """The second server is down at first, and lacks the data of that time. The first server then fails for good."""
    with (
        RingServer(version=3, times="filter") as first,
        RingServer(up=False) as second,
        network.daemon(tmp_path, first, second) as daemon,
    ):
        deliver(daemon, first, network.before)
        second.up = True
        first.put(network.during)
        deliver(daemon, second, network.during)
        daemon.reaches("wavehash_packets_total", len(network.before + network.during))
        first.stop()
        second.put(network.after)
        settle(daemon, tmp_path, expected)
        names = *(f'wavehash_source_up{{source="{one.url}"}}' for one in (first, second)), "wavehash_source_connected"
        wait_for(lambda: list(map(daemon.metrics().get, names)) == [0, 1, 1])
