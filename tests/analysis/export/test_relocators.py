"""These tests check the numbers in the files for hypoDD and GrowClust."""

import obspy
import pytest

from detector.analysis.export.relocators import LAYOUTS, relocator_files
from detector.analysis.relocation.links import Node, PairingBuilder
from detector.core.datatypes.timebase import NS, parse_time
from tests.analysis.relocation.made_up import (
    HYPOCENTRE,
    PLANE,
    SENSORS,
    START_NS,
    itself,
    repeat,
    travel,
    with_picks,
    written,
)
from tests.support import inside


def exported(folder, form, detections, stations=SENSORS):
    found = written(folder, detections, stations)
    inside("export", found, "--format", form, "--stations", folder / "stations", "--out", folder)


def blocks(path):
    """Return a file's numbers by header, and then by station and phase."""
    found = {}
    for block in path.read_text().split("# ")[1:]:
        header, *lines = block.splitlines()
        found[header] = {(cells[0], cells[-1]): [*map(float, cells[1:-1])] for cells in map(str.split, lines)}
    return found


@pytest.mark.parametrize(("form", "name", "value"), [("growclust", "xcordata.txt", 0.8), ("hypodd", "dt.cc", 0.64)])
def test_growclust_gets_the_correlation_and_hypodd_a_weight(tmp_path, form, name, value):
    exported(tmp_path, form, [repeat(60)])
    assert [quality for _, quality in blocks(tmp_path / name)["2 1 0.0"].values()] == [value] * 10


@pytest.mark.parametrize(
    ("time", "listed"),
    [
        ("2020-12-31T23:10:20.126Z", "20201231 23102013"),
        ("2020-12-31T23:10:20.121Z", "20201231 23102012"),
        ("2020-12-31T23:10:59.995Z", "20201231 23110000"),
        ("2020-12-31T23:59:59.998Z", "20210101 00000000"),
    ],
)
def test_hypodds_times_count_from_the_rounded_origins(tmp_path, time, listed):
    found = repeat((parse_time(time) - START_NS) / NS)
    exported(tmp_path, "hypodd", [found])
    origins = [line[:17] for line in (tmp_path / "event.dat").read_text().splitlines()]
    assert origins == ["20201231 23000000", listed]
    first_ns, second_ns = (parse_time(f"{text[:15]}.{text[15:]}") for text in origins)
    catalog = obspy.read_events(tmp_path / "phase.dat", "HYPODDPHA")
    assert [event.origins[0].time.ns for event in catalog] == [first_ns, second_ns]
    picks = {(pick.waveform_id.station_code, pick.phase_hint): pick.time.ns for pick in catalog[1].picks}
    cc, ct = blocks(tmp_path / "dt.cc")["2 1 0.0"], blocks(tmp_path / "dt.ct")["2 1"]
    for trace in found.traces:
        key, arrival_ns = (trace.channel.split(".")[1], trace.phase), trace.picks[0].time_ns
        own, templates = (arrival_ns - second_ns) / NS, (START_NS - first_ns) / NS + travel(HYPOCENTRE, *key)
        assert abs(picks[key] - arrival_ns) <= 1000
        assert ct[key] == pytest.approx([own, templates, 0.82], abs=2e-6)
        assert cc[key][0] == pytest.approx(own - templates, abs=2e-6)


def test_the_phase_file_has_only_good_picks_at_listed_stations(tmp_path):
    changes = {0: {"ncc": None}, 1: {"ncc": 0.3}, 2: {"predicted": True}}
    found = with_picks(repeat(60), lambda n, pick: changes.get(n, {}))
    exported(tmp_path, "hypodd", [found], stations=["AAA", "BBB"])
    template, own = ({key: row[1] for key, row in rows.items()} for rows in blocks(tmp_path / "phase.dat").values())
    assert own == {("BBB", "P"): 0.064, ("BBB", "S"): 0.64}
    assert template == {("AAA", "P"): 1, ("AAA", "S"): 1, ("BBB", "P"): 0.1, ("BBB", "S"): 1}


def test_catalogue_times_tie_neighbouring_templates(tmp_path):
    near, far = (HYPOCENTRE + offset for offset in ([2, 0, 0], [0, 30, 0]))
    others = [repeat(120, template="near", at=near), repeat(180, template="far", at=far)]
    others[0] = with_picks(others[0], lambda n, pick: {"predicted": pick.phase == "P"})
    exported(tmp_path, "hypodd", [itself(), repeat(60), *others])
    pairs = blocks(tmp_path / "dt.ct")
    assert list(pairs) == ["2 1", "3 1", "4 3", "6 5"]
    assert [{phase for _, phase in pairs[pair]} for pair in ("3 1", "4 3")] == [{"S"}, {"P", "S"}]
    expected = [travel(km, "AAA", "S") + 0.004 for km in (near, HYPOCENTRE)]
    assert pairs["3 1"]["AAA", "S"] == pytest.approx([*expected, 1], abs=2e-6)


def test_a_lesser_templates_times_keep_their_correlation_for_growclust():
    builder, place = PairingBuilder("found", 0.5), PLANE.place(HYPOCENTRE)
    nodes = Node("new", START_NS + NS, place, None, "own"), Node("other", START_NS, place, None, None)
    builder.link(*nodes, [("XX.AAA..HHZ", "P", 0.01, 0.8)], trust=0.5)
    pairing = builder.build(timed=True)
    assert b"AAA 0.010000 0.8000 P" in relocator_files(pairing, LAYOUTS["growclust"], None, None)["xcordata.txt"]
    assert b"AAA 0.010000 0.1600 P" in relocator_files(pairing, LAYOUTS["hypodd"], None, None)["dt.cc"]
