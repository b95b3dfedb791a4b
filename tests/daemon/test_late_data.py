"""These tests check which channels are waited for, and how late data changes the detections."""

import re
import shutil
from dataclasses import replace

import numpy as np
import pytest

from detector import Detector
from detector.core.datatypes.spans import Spans
from detector.core.datatypes.timebase import NS, compact_time, parse_time
from detector.core.io.errors import RunError
from detector.daemon.state.segment import cut
from detector.daemon.state.spool import Bounds
from detector.daemon.state.store import open_store
from detector.search.search import Search
from detector.simulation.scenario import scenario
from detector.templates.edit import only_traces
from tests.daemon.bench import AMPLE, Bench, assert_same, parted, revisions
from tests.support import detect, make_config, make_library, split


def delays(bench, packets):
    """Play the packets, and note for each detection how far the data had come when the detection was stored."""
    stored_ns = {}
    for packet, before in zip(packets, [packets[0], *packets], strict=False):
        bench.take([packet], (packet.end_ns - before.end_ns) / NS)
        for found in bench.store.after(len(stored_ns), 100):
            stored_ns[found.id] = packet.end_ns
    return stored_ns


def test_in_time_order_each_detection_is_stored_at_once_and_for_good(world, bench):
    search, packets, expected = world
    detector = Detector.on(search)
    assert delays(bench, packets) == {found.id: p.end_ns for p in packets for found in detector.push(p)}
    assert [replace(found, sequence=None) for found in bench.settle()] == expected
    assert (revisions(bench), bench.holes, bench.pipeline.searched_again_seconds) == ([], [], 0)


def test_a_gap_that_is_bridged_is_no_hole(world, bench):
    packets = list(world[1][:400])
    packets[100], packets[201] = packets[100].part(0, 498), packets[201].part(0, 497)
    bench.play(packets)
    assert [(channel, end - start) for channel, start, end in bench.holes] == [(packets[201].channel, 25 * 10**6)]


def test_a_dead_channel_is_waited_for_once_and_named(world, bench, tmp_path, caplog):
    search, packets, expected = world
    with Bench(search, tmp_path / "healthy") as healthy:
        usual = delays(healthy, packets)
    slow = delays(bench, parted(packets, {2}, 100, 9999)[0])
    later = [found.id for found in expected if found.time_ns > packets[0].start_ns + 230 * NS and found.id in usual]
    assert len(later) > 20
    assert [slow[key] for key in later] == [usual[key] for key in later]
    assert caplog.text.count("XX.S02..HHZ: silent since 2024-02-01T00:01:40") == 1
    assert bench.holes == [("XX.S02..HHZ", packets[0].start_ns + 100 * NS, bench.pipeline.position_ns)]
    assert bench.pipeline.holes.count == 1


@pytest.mark.parametrize("restart", [Bench.kill, lambda bench: bench.pipeline.use(bench.search, bench.now)])
def test_a_restart_or_a_reload_does_not_wait_for_a_dead_channel_again(world, bench, restart):
    packets = parted(world[1], {2}, 100, 9999)[0]
    bench.play(packets[:300])
    restart(bench)
    bench.play(packets[300:308])
    assert bench.pipeline.horizon.time_ns == packets[307].end_ns


def test_stations_that_come_back_seconds_apart_need_no_revision(world, bench):
    _, packets, expected = world
    rest, backlog = parted(packets, range(6), 300, 900)
    bench.play(rest[:300])
    bench.take([], 100)
    for station in range(1, 6):
        bench.take(parted(backlog, {station}, 0, 9999)[1], 5)
    bench.play(rest[300:])
    assert_same(bench.settle(), expected)
    assert (revisions(bench), bench.pipeline.holes.count) == ([], 0)


def test_the_first_packet_of_each_channel_is_waited_for_however_long(world, tmp_path):
    with Bench(Search(make_config(max_latency=1), world[0].library), tmp_path) as bench:
        bench.play(world[1][:100])
        assert (bench.pipeline.holes.count, bench.pipeline.tally.counts()["dropped_samples"]["late"]) == (0, 0)


def test_records_longer_than_max_latency_are_waited_for(world, tmp_path):
    search, packets, expected = world
    rest, own = parted(packets, {3}, 0, 9999)
    whole = replace(own[0], samples=np.concatenate([packet.samples for packet in own]))
    records = [whole.part(0, 500), *split([whole.part(500, 10**6)], 20_000)]
    with Bench(search, tmp_path) as bench:
        bench.play(sorted(rest + records, key=lambda packet: packet.end_ns))
        assert_same(bench.settle(), expected)
        # Nothing announces the first long record.
        assert max(line["id"] for line in revisions(bench)) < compact_time(records[1].end_ns)


def test_late_data_adds_and_changes_detections_and_closes_its_holes(world, bench):
    _, packets, expected = world
    rest, late = parted(packets, {1, 2, 3}, 200, 400)
    rest, more = parted(rest, {4}, 600, 800)
    bench.play(rest)
    before = bench.catalogue
    assert [channel[3:6] for channel, _, _ in bench.holes] == ["S01", "S02", "S03", "S04"]
    bench.take(late + more, 1)
    assert bench.catalogue == before  # More may be on its way.
    bench.take([], 10)
    assert_same(bench.catalogue, expected[: len(bench.catalogue)])
    assert len(bench.catalogue) >= len(before) + 4
    changed = [found for found in before if found.channels == 4]
    told = {(line["action"], line["sequence"], line["detection"]["channels"]) for line in revisions(bench)}
    assert told >= {("changed", found.sequence, 5) for found in changed}
    assert len(told) <= len(changed) + 2  # Just after a gap, the filters had not settled.
    assert len(changed) >= 4
    assert (bench.holes, bench.pipeline.searched_again_seconds) == ([], pytest.approx(400, abs=0.1))


def test_a_detection_that_late_data_speaks_against_is_retracted(world, bench):
    rest, late = parted(world[1], {4, 5}, 200, 400)
    bench.play(rest)
    before = bench.catalogue
    bench.take([replace(packet, samples=-packet.samples) for packet in late], 1)
    kept = {found.sequence for found in bench.settle()}
    gone = [found for found in before if found.sequence not in kept]
    assert len(gone) >= 3
    retracted = [line for line in revisions(bench) if line["action"] == "retracted"]
    assert [(line["id"], line["sequence"]) for line in retracted] == [(found.id, found.sequence) for found in gone]
    assert set(retracted[0]) == {"v", "revision", "action", "sequence", "id"}


@pytest.mark.parametrize("bounds", [None, Bounds(3600, 100_000)], ids=["off", "small"])
def test_late_data_beyond_the_spool_costs_no_detection_and_its_hole_stays(world, tmp_path, monkeypatch, bounds, caplog):
    monkeypatch.setattr("detector.daemon.state.spool._SEGMENT_BYTES", 20_000)
    rest, late = parted(world[1], {1, 2, 3}, 200, 300)
    with Bench(world[0], tmp_path, bounds) as bench:
        bench.play(rest)
        before, holes = bench.settle(), bench.holes
        bench.take(late, 1)
        assert {found.sequence: found for found in before}.items() <= {f.sequence: f for f in bench.settle()}.items()
        assert_same([f for f in bench.catalogue if f.channels == 5], [f for f in before if f.channels == 5])
        assert len(bench.catalogue) > len(before)
        assert (revisions(bench), bench.holes) == ([], holes)
        wanted = bench.pipeline.missing()  # A server that still has the rest mends it.
        assert len(wanted.channels) == 5
        bench.take([p for p in rest if wanted[p.channel].touches(p.start_ns, p.end_ns)], 1)
        assert_same(bench.settle(), world[2])
        assert (bench.holes, list(bench.pipeline.missing())) == ([], [])
    assert "beyond the spool's reach" in caplog.text
    assert (tmp_path / "spool").exists() == bool(bounds)


@pytest.mark.parametrize("bounds", [None, AMPLE], ids=["off", "on"])
def test_what_a_server_sends_again_after_a_restart_is_not_late(world, tmp_path, bounds):
    rest, late = parted(world[1][:400], {2}, 100, 120)
    with Bench(world[0], tmp_path, bounds) as bench:
        bench.play(rest)
        bench.kill()
        bench.take(world[1][:400])
        assert bench.pipeline.tally.counts()["dropped_samples"]["late"] == sum(len(one.samples) for one in late) > 0


def test_a_new_template_looks_back_and_a_removed_one_keeps_its_detections(world, tmp_path):
    search, packets, expected = world
    library, first = search.library, search.library.ids.index(expected[0].template)
    without = [
        Search(search.config, only_traces(library, library.template_of_trace != at)) for at in (first, first - 1)
    ]
    with Bench(without[0], tmp_path) as bench:
        bench.play(packets)
        assert len(bench.settle()) < len(expected)
        bench.search = without[1]
        bench.pipeline.use(bench.search, bench.now)
        bench.settle()
        bench.pipeline.reopen()
        bench.kill()
        assert_same(bench.settle(), expected)
        assert not bench.store.reopened.touching(library.channels)


def test_an_outage_that_is_padded_with_nan_is_a_hole_which_its_data_fills(world, bench):
    rest, late = parted(world[1], {1, 2, 3}, 200, 400)
    padding = [replace(packet, samples=np.full(500, np.nan, np.float32)) for packet in late]
    bench.play(sorted(rest + padding, key=lambda packet: packet.start_ns))
    assert (len(bench.holes), bench.pipeline.tally.counts()["dropped_samples"]["not_finite"]) == (3, 500 * len(late))
    bench.take(late, 1)
    assert_same(bench.settle(), world[2])


@pytest.mark.parametrize("change", ["threshold", "names"])
def test_a_reload_retracts_nothing(world, bench, change):
    search, packets, _ = world
    bench.play(packets[:600])
    before, library = bench.catalogue, search.library
    if change == "names":
        library = replace(library, channels=[name.replace("XX", "YY") for name in library.channels])
    keys = {"channels__rename": {"XX.*.*.*": "YY.*.*.*"}} if change == "names" else {"detection__threshold": 0.99}
    bench.pipeline.use(Search(make_config(**keys), library), bench.now)
    bench.play(packets[600:])
    assert (bench.settle()[: len(before)], revisions(bench)) == (before, [])


def test_a_station_that_is_always_late_is_not_searched_record_by_record(world, bench, caplog):
    rest, own = parted(world[1], {1}, 0, 9999)
    records = split([replace(own[0], samples=np.concatenate([packet.samples for packet in own]))], 1500)
    caplog.set_level("INFO", "detector")
    for packet in sorted(rest + records, key=lambda packet: packet.end_ns + 300 * NS * (packet in records)):
        bench.take([packet], 5 * (packet.channel == "XX.S02..HHZ"))
    assert 5 <= caplog.text.count(" again: ") <= 16
    assert_same(bench.settle(), world[2])


def test_a_locked_database_costs_nothing_of_the_spool(world, tmp_path, monkeypatch):
    monkeypatch.setattr("detector.core.io.databases._BUSY_SECONDS", 0.01)
    with Bench(world[0], tmp_path, Bounds(3600, 10**6)) as bench:
        bench.play(world[1][:600])
        files = sorted((tmp_path / "spool").iterdir())
        locked = pytest.raises(RunError, match="database is locked")
        with open_store(tmp_path, as_guest=True) as other, other.transaction(), locked:
            bench.play(world[1][600:])
    assert len(files) > 5
    assert all(path.exists() for path in files)


def test_templates_that_keep_coming_starve_neither_the_look_back_nor_late_data(world, bench, monkeypatch, caplog):
    monkeypatch.setattr("detector.daemon.searches.sweep._LONGEST_SAMPLES", 1)
    monkeypatch.setattr("detector.daemon.searches.late_data._STEP_SECONDS", 1e-9)  # One hop a step.
    rest, late = parted(world[1], {1}, 900, 950)
    bench.play(rest)
    bench.settle()
    bench.take(late, steps=0)
    caplog.set_level("INFO", "detector")
    for _ in range(80):  # The search changes long before one stretch is done.
        bench.pipeline.use(bench.search, bench.now)
        bench.pipeline.reopen()
        bench.now += 3
        while bench.pipeline.search_live(bench.now, last=True):
            pass
        bench.take([], steps=10)
    spans = (tuple(map(parse_time, times)) for times in re.findall(r"searched (\S+) to (\S+) again", caplog.text))
    assert not Spans([(rest[0].start_ns, rest[0].start_ns + 1000 * NS)]) - Spans(spans)
    assert not bench.holes
    assert bench.store.reopened.touching(bench.search.library.channels)  # The last template has not seen it all yet.
    assert_same(bench.settle(), world[2])


def test_a_restart_without_the_spools_last_minutes_is_put_right_when_they_come_again(tmp_path):
    story = scenario(stations=5, sources=10, repeats=20, seed=3)
    config = make_config(band=(0.1, 15))  # This filter takes long to settle, so the earlier data matters.
    library, packets = make_library(tmp_path, config, story.past, story.catalog), split(story.present, 500)
    expected, count = detect(config, library, packets), 0
    with Bench(Search(config, library), tmp_path / "state") as bench:
        while (bench.pipeline.position_ns or 0) < expected[4].time_ns - 5.12 * NS:
            bench.take(packets[count : (count := count + 5)], 5)
        shutil.rmtree(bench.state / "spool")
        bench.kill()
        bench.play([cut(packet, bench.pipeline.position_ns, packet.end_ns) for packet in packets[count - 50 :]])
        assert abs(bench.settle()[4].ncc - expected[4].ncc) > 2e-4
        bench.take(packets, 1)
        assert_same(bench.settle(), expected)
