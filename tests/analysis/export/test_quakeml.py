import io
import re
import tracemalloc
from dataclasses import replace

import obspy
import pytest
from obspy.io.quakeml.core import _validate

import wavehash
from detector.analysis.export.detection_files import read_jsonl
from detector.analysis.export.quakeml import write_quakeml
from detector.core.datatypes.timebase import format_time, parse_time
from tests.analysis.relocation.made_up import SENSORS, repeat, with_picks, written
from tests.support import inside

pytestmark = pytest.mark.filterwarnings("error")


def exported(folder, detections, *more):
    inside("export", written(folder, detections), "--format", "quakeml", *more, "--out", folder / "out")
    assert _validate(str(folder / "out"), verbose=True)
    return obspy.read_events(folder / "out", "QUAKEML")


def correlations(event):
    return {(p.waveform_id.station_code, p.phase_hint): p.comments[0].text for p in event.picks}


@pytest.mark.parametrize(("flag", "kept"), [([], 2), (["--min-ncc", 0.9], 1), (["--min-ncc", 0], 4)])
def test_only_measured_picks_that_correlate_are_written(tmp_path, flag, kept):
    values = [0.9, 0.5, 0.49, 0.0, -0.9, *[None] * 5]
    (event,) = exported(tmp_path, [with_picks(repeat(60), lambda n, pick: {"ncc": values[n]})], *flag)
    names = [(station, phase) for station in SENSORS for phase in "PS"]
    assert correlations(event) == {names[n]: f"cc_max={values[n]}" for n in range(kept)}
    assert [arrival.pick_id for arrival in event.origins[0].arrivals] == [pick.resource_id for pick in event.picks]


def test_a_sensors_best_channel_gives_the_pick(tmp_path):
    found, better = repeat(60, stations=["AAA"]), repeat(60, stations=["AAA"], phases="S", ncc=0.95).traces[0]
    (event,) = exported(tmp_path, [replace(found, traces=(better._replace(channel="XX.AAA..HHN"), *found.traces))])
    assert [pick.waveform_id.id for pick in event.picks] == ["XX.AAA..HHZ", "XX.AAA..HHN"]
    assert list(correlations(event).values()) == ["cc_max=0.8", "cc_max=0.95"]


def test_an_event_without_an_origin_or_a_good_pick_keeps_its_time(tmp_path):
    found = repeat(60, ncc=None, location=None)
    (event,) = exported(tmp_path, [found])
    assert [(pick.time.ns, pick.phase_hint, pick.comments) for pick in event.picks] == [(found.time_ns, None, [])]


def test_the_magnitude_keeps_its_type(tmp_path):
    kinds = {"Mw": "Mw", None: "M", "Mrel": "Mrel", "<M&\x01>" * 9: ("<M&_>" * 9)[:32]}
    catalog = exported(tmp_path, [repeat(60 * n, magnitude_type=kind) for n, kind in enumerate(kinds, 1)])
    sizes = [event.preferred_magnitude() for event in catalog]
    assert [(size.mag, size.magnitude_type) for size in sizes] == [(1.5, kind) for kind in kinds.values()]


def times_in(path):
    return re.findall(r"\d{4}-\d\d-\d\dT[\d:.]+Z", path.read_text())


def test_times_are_rounded_to_the_six_decimals_that_seiscomp_reads(tmp_path):
    found = [repeat(59.995_999_6), repeat(120.000_000_4, ncc=None, location=None)]
    (tmp_path / "located").write_text(
        f"id,time,latitude,longitude,depth_km\n{found[0].id},2020-12-31T23:01:00.123456789,35.1,-117,8\n"
    )
    first, _ = exported(tmp_path, found, "--locations", tmp_path / "located")
    assert [str(origin.time)[14:] for origin in first.origins] == ["01:00.123457Z", "01:00.000000Z"]
    wavehash.Detections(found).to_catalog().write(tmp_path / "api", "QUAKEML")
    for name, count in (("out", 16), ("api", 14)):
        assert [len(time.partition(".")[2]) for time in times_in(tmp_path / name)] == [len("123456Z")] * count


def test_a_laboratorys_times_keep_their_nanoseconds(rig, tmp_path):
    found = [replace(one, location=None) for one in read_jsonl(rig.found)]
    found.insert(0, replace(found[0], time_ns=found[0].time_ns - 1001, traces=()))  # No lag shows this one's rate.
    exact = {one.time_ns for one in found} | {p.time_ns for one in found for t in one.traces for p in t.picks}
    exported(tmp_path, found)
    wavehash.Detections(found).to_catalog().write(tmp_path / "api", "QUAKEML")
    times = times_in(tmp_path / "out")
    assert set(times) <= set(map(format_time, exact))
    assert sum(parse_time(time) % 1000 > 0 for time in times) > len(found)
    assert sorted(times_in(tmp_path / "api")) == sorted(times)


@pytest.mark.parametrize(("rate", "time"), [(10_000, "00.004000Z"), (20_000, "00.004000123Z")])
def test_a_configuration_tells_the_sampling_rate(tmp_path, rate, time):
    found = repeat(60.000_000_123, stations=[])
    (config := tmp_path / "fast").write_text(
        f"sampling_rate: {rate}\nband: [200, 1200]\ntemplate: {{before: 0, length: 0.04}}\n"
        "detection: {threshold: 0.3, min_separation: 3, min_channels: 4}\n"
    )
    exported(tmp_path, [found], "--config", config)
    assert set(times_in(tmp_path / "out")) == {f"2020-12-31T23:01:{time}"}


def test_no_detections_make_an_empty_catalogue(tmp_path):
    assert len(exported(tmp_path, [])) == 0


def test_memory_does_not_grow_with_the_count():
    class Sink(io.RawIOBase):
        def write(self, content):
            return len(content)

    def peak(count):
        tracemalloc.start()
        try:
            assert write_quakeml((repeat(n, stations=["AAA"]) for n in range(count)), Sink(), 0.5) == count
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(600) < peak(100) + 500 * 1000  # An event's XML alone is 2500 bytes.
