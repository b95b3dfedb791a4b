"""These tests follow differential times from waveforms of a known geometry to the exports and the locations."""

from types import SimpleNamespace

import numpy as np
import obspy
import pytest
import scipy.fft
from obspy.geodetics import gps2dist_azimuth
from obspy.io.quakeml.core import _validate

from detector import Detection, Packet
from detector.analysis.export.detection_files import read_jsonl
from detector.analysis.search_quality.recall import pair_up
from detector.catalog.events import read_catalog
from detector.core.datatypes.place import LocalProjection, Place
from detector.core.datatypes.timebase import format_time
from detector.waveforms.files import mseed
from tests.support import MS, T0, inside, read_rows, wavehash

PLANE, SPEEDS = LocalProjection(Place("geographic", 60.0, 179.99, 0)), {"P": 6.0, "S": 3.5}
SENSORS = np.array([[15.0, 0, 0], [-15, 0, 0], [0, 14, -1], [0, -16, 0], [9, 9, 0], [-3, 2, 0]])
IDS = ["XX.EAST..HHZ", "XX.WEST..HHZ", "XX.NORTHMOST..HHZ", "XX.S..HHZ", "XX.A.00.HHZ", "YY.A.00.HHZ"]
# These are the places of the template and of two repeats.
SOURCES = np.array([[0, 0, 8.0], [0.06, 0, 8], [-0.02, 0.04, 8.05]])
CONFIG = """sampling_rate: 100
band: [2, 12]
template: {before: 0, length: 8}
detection: {threshold: 0.35, min_separation: 3, min_channels: 4}
medium: {p_speed: 6, s_speed: 3.5}
"""


def travel(source, phase):
    return np.linalg.norm(SENSORS - source, axis=1) / SPEEDS[phase]


@pytest.fixture(scope="module")
def known(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("known"), np.random.default_rng(0)
    traces, frequency = rng.normal(0, 1, (6, 12_000)), scipy.fft.rfftfreq(12_000, 0.01)
    for phase in SPEEDS:
        wave = scipy.fft.rfft(rng.normal(0, 300, (6, 60)) * np.exp(-np.arange(60) / 12), 12_000) * (frequency < 30)
        for number, source in enumerate(SOURCES, 1):
            traces += scipy.fft.irfft(
                wave * np.exp(-2j * np.pi * frequency * (30 * number + travel(source, phase))[:, None])
            )
    mseed.write(folder / "data", [Packet(name, T0, 100.0, trace) for name, trace in zip(IDS, traces, strict=True)])
    (folder / "config").write_text(CONFIG)
    (folder / "catalog").write_text(
        f"id,time,lat,lon,depth,mag\nfirst one,{format_time(T0 + 30_000 * MS)},60,179.99,8,2\n"
    )
    places = [PLANE.place(sensor) for sensor in SENSORS]
    rows = "".join(f"{name},{p.first},{p.second},{-1000 * p.down}\n" for name, p in zip(IDS, places, strict=True))
    (folder / "stations").write_text(f"id,latitude,longitude,elevation\n{rows}")
    files = SimpleNamespace(
        **{name: folder / name for name in ("data", "config", "catalog", "stations", "library", "found")}
    )
    inputs = "--catalog", files.catalog, "--stations", files.stations, "--data", files.data
    inside("templates", "build", files.config, *inputs, "--out", files.library)
    inside("replay", files.config, "--templates", files.library, "--data", files.data, "--out", files.found)
    return files


def test_the_plane_is_the_ellipsoids():
    east, north = PLANE.place(np.array([15.0, 0, 0])), PLANE.place(np.array([0, 14.0, 0]))
    assert east.second < -179
    assert [gps2dist_azimuth(60, 179.99, p.first, p.second)[0] for p in (east, north)] == pytest.approx(
        [15e3, 14e3], abs=1
    )


@pytest.mark.parametrize("measured", [False, True])
@pytest.mark.parametrize(("form", "name", "longest"), [("hypodd", "dt.cc", 7), ("growclust", "xcordata.txt", 5)])
def test_dt_is_the_first_travel_time_less_the_second(known, tmp_path, form, name, longest, measured):
    waveforms = ["--templates", known.library, "--data", known.data] * measured
    inside("export", known.found, "--format", form, "--stations", known.stations, *waveforms, "--out", tmp_path)
    names = {(row["kind"], row["name"]): row["id"] for row in read_rows(tmp_path / "names.csv")}
    header, *lines = [line.split() for line in (tmp_path / name).read_text().splitlines()][:13]
    repeat = list(read_jsonl(known.found))[1]
    assert (header, names["event", "1"], names["event", "2"]) == (["#", "2", "1", "0.0"], "first one", repeat.id)
    assert len({(station, phase) for station, _, _, phase in lines}) == 12
    late = (T0 + 60_000 * MS - repeat.time_ns) / 1e9  # DT counts from the origin times as they are given.
    for station, seconds, weight, phase in lines:
        sensor = IDS.index(f"{names['station', station]}.HHZ")
        assert float(seconds) == pytest.approx(
            late + (travel(SOURCES[1], phase) - travel(SOURCES[0], phase))[sensor], abs=1.5e-3
        )
        assert 0.7 < float(weight) <= 1
        assert len(station) <= longest
    by_station = {station: float(seconds) for station, seconds, _, phase in lines if phase == "S"}
    assert (
        by_station["EAST"] < -0.01 < 0.01 < by_station["WEST"]
    )  # The repeat lies to the east, and arrives there sooner.


def test_the_events_and_stations_files(known, tmp_path):
    for form in ("hypodd", "growclust"):
        inside("export", known.found, "--format", form, "--stations", known.stations, "--out", tmp_path)
    place = "60.000000 179.990000 8.0000 2.00 0.0 0.0 0.0 1"
    assert (tmp_path / "event.dat").read_text().splitlines()[0] == f"20231114 22135000 {place}"
    assert (tmp_path / "evlist.txt").read_text().splitlines()[0] == f"2023 11 14 22 13 50.000000 {place}"
    assert f"S0002 {PLANE.place(SENSORS[2]).first:.6f} 179.990000 1000" in (tmp_path / "station.dat").read_text()


def test_geographic_relocation(known, tmp_path):
    said = inside("relocate", known.config, known.found, "--stations", known.stations, "--out", tmp_path / "out")
    assert "2 of 2 detections relocated" in said
    events = read_catalog(tmp_path / "out")
    np.testing.assert_allclose(PLANE.km([event.place for event in events]), SOURCES, atol=0.008)
    np.testing.assert_allclose([(event.time_ns - T0) / 1e9 for event in events], [30, 60, 90], atol=0.002)


def test_relocation_on_the_rig(rig, tmp_path):
    inputs = "--stations", rig.stations, "--templates", rig.templates, "--data", rig.present
    inside("relocate", rig.config, rig.found, *inputs, "--out", tmp_path / "out")
    found, truth = list(read_jsonl(rig.found)), read_catalog(rig.truth)
    located, plane = (
        {event.id: event.place for event in read_catalog(tmp_path / "out")},
        LocalProjection(truth[0].place),
    )
    pairs = pair_up([d.time_ns for d in found], [event.time_ns for event in truth], 50_000)
    true = plane.km([truth[b].place for b in pairs.values()])
    before, after = (
        np.median(np.linalg.norm(plane.km(places) - true, axis=1))
        for places in ([found[a].location for a in pairs], [located[found[a].id] for a in pairs])
    )
    # With so few templates, they lie a third of a wavelength apart. The benchmark has as many as the paper.
    assert after < 0.75 * before
    assert np.mean([row["relocated"] == "1" for row in read_rows(tmp_path / "out") if row["template"]]) >= 0.85


def test_what_is_lacking_is_named(site, replayed, rig, tmp_path):
    plain, out = site.config.with_name("replayed.jsonl"), ("--out", tmp_path / "out")
    assert "no detection has a hypocentre" in inside("export", plain, "--format", "hypodd", *out, status=2)
    assert "use 'wavehash relocate'" in inside("export", rig.found, "--format", "hypodd", *out, status=2)
    assert "set medium.p_speed" in inside(
        "relocate", site.config, rig.found, "--stations", rig.stations, *out, status=2
    )
    (tmp_path / "s").write_text("station,lat,lon\nA01,1,2\n")
    assert "cannot be mixed" in inside("relocate", rig.config, rig.found, "--stations", tmp_path / "s", *out, status=2)
    assert not (tmp_path / "out").exists()


@pytest.mark.filterwarnings("error")
def test_quakeml_is_valid_and_comes_back(known, rig, tmp_path):
    odd = Detection(time_ns=T0 + 1, template="<a> & é/\x01", ncc=0.5, hamming=3, channels=2)
    found = [*read_jsonl(known.found), *list(read_jsonl(rig.found))[:2], odd]
    (tmp_path / "in").write_text("".join(f"{detection.to_json()}\n" for detection in found))
    inside("export", tmp_path / "in", "--format", "quakeml", "--out", tmp_path / "out")
    assert _validate(str(tmp_path / "out"), verbose=True)
    catalog = obspy.read_events(tmp_path / "out", "QUAKEML")
    catalog.write(tmp_path / "again", "QUAKEML")
    assert obspy.read_events(tmp_path / "again", "QUAKEML") == catalog
    for event, detection in zip(catalog[:3], found, strict=False):
        origin, picks = event.preferred_origin(), [pick for trace in detection.traces for pick in trace.picks]
        assert (origin.time.ns, origin.latitude, origin.longitude, origin.depth) == (
            detection.time_ns,
            60,
            179.99,
            8000,
        )
        assert [size.mag for size in event.magnitudes] == [detection.magnitude, detection.relative_magnitude]
        assert abs(np.sort([p.time.ns for p in event.picks]) - np.sort([p.time_ns for p in picks])).max() <= 1000
        assert [arrival.pick_id for arrival in origin.arrivals] == [pick.resource_id for pick in event.picks]
    assert format_time(odd.time_ns) in (tmp_path / "out").read_text()
    assert len(read_catalog(tmp_path / "out")) == len(found)


def test_inputs_that_do_not_belong_together_are_refused(known, tmp_path):
    def refusal(found, data):
        inputs = "--stations", known.stations, "--templates", known.library, "--data", data
        return inside("relocate", known.config, found, *inputs, "--out", tmp_path / "out", status=2)

    mseed.write(tmp_path / "later", [Packet(name, T0 + 10**15, 100.0, np.arange(500.0)) for name in IDS])
    assert "lacks 3 of the 3 detections" in refusal(known.found, tmp_path / "later")
    (tmp_path / "other").write_text(known.found.read_text().replace('"template_time": "2023', '"template_time": "2022'))
    assert "it has other events as first one" in refusal(tmp_path / "other", known.data)
    (tmp_path / "none").touch()
    assert "holds no detections" in refusal(tmp_path / "none", known.data)


def test_detections_without_a_depth_are_counted_and_a_pipe_gets_only_the_table(known, tmp_path):
    (tmp_path / "found").write_text(known.found.read_text().replace('"depth_km": 8.0', '"depth_km": null', 2))
    result = wavehash(
        "relocate", known.config, tmp_path / "found", "--stations", known.stations, "--out", "/dev/stdout"
    )
    assert "left out 2 detections" in result.stderr
    assert len(result.stdout.splitlines()) == 3


def test_growclust_gets_times_only_at_listed_stations(known, tmp_path):
    (tmp_path / "stations").write_text("".join(known.stations.read_text().splitlines(keepends=True)[:3]))
    inside("export", known.found, "--format", "growclust", "--stations", tmp_path / "stations", "--out", tmp_path)
    assert {line.split()[0] for line in (tmp_path / "xcordata.txt").read_text().splitlines()} == {"#", "EAST", "WEST"}


def test_detections_of_another_librarys_templates_are_counted(known, tmp_path):
    stranger = Detection(time_ns=T0, template="stranger", ncc=0.5, hamming=3, channels=6)
    (tmp_path / "found").write_text(f"{known.found.read_text()}{stranger.to_json()}\n")
    inputs = "--stations", known.stations, "--templates", known.library, "--data", known.data
    said = inside("relocate", known.config, tmp_path / "found", *inputs, "--out", tmp_path / "out")
    assert "2 of 3 detections relocated" in said
    assert "1 left out: their templates are not in the library (stranger)" in said


def test_the_library_and_the_detections_give_one_phase_file(known, tmp_path):
    for name, more in (("stored", []), ("measured", ["--templates", known.library, "--data", known.data])):
        inside("export", known.found, "--format", "hypodd", *more, "--out", tmp_path / name)
    assert (tmp_path / "stored/phase.dat").read_text() == (tmp_path / "measured/phase.dat").read_text()
    template = obspy.read_events(tmp_path / "measured/phase.dat", "HYPODDPHA")[0]
    times = sorted(pick.time - template.origins[0].time for pick in template.picks)
    assert times == pytest.approx(sorted([*travel(SOURCES[0], "P"), *travel(SOURCES[0], "S")]), abs=3e-3)


def test_a_reversed_sensor_gives_no_times_from_the_waveforms(known, tmp_path):
    (config := tmp_path / "c").write_text(f"{CONFIG}channels: {{flip: [XX.EAST.*]}}\n")
    inputs = "--templates", known.library, "--data", known.data
    inside("replay", config, *inputs, "--out", tmp_path / "found")
    options = "--format", "hypodd", "--config", config, "--min-ncc", "0.1", "--out", tmp_path / "out"
    said = inside("export", tmp_path / "found", *inputs, *options)
    stations = {line.split()[0] for line in (tmp_path / "out" / "dt.cc").read_text().splitlines()}
    assert stations & {"EAST", "WEST"} == {"WEST"}
    assert "XX.EAST..HHZ seems to have the opposite sign" in said
