"""These tests check what `templates build`, `templates add` and `check` say about bad templates."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from detector import Packet, load_library
from detector.core.datatypes.timebase import NS, format_time
from detector.templates.quality import flaws
from detector.waveforms.files import mseed
from tests.support import CASES, DATA, T0, inside, needs_recordings, read_lines

# The stations lie this many km east of the events. P travels at 6 km/s and S at 3.5 km/s.
STATIONS = {"A": 33.0, "B": 36.0, "C": 39.0}
ORIGINS = {"one": 40, "two": 100, "three": 160}
PULSE, QUIET = 220, 260


@pytest.fixture(scope="module")
def place(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("place"), np.random.default_rng(0)
    packets = []
    for name, km in STATIONS.items():
        samples = rng.normal(0, 10, 30_000)
        for origin in ORIGINS.values():
            for speed, size in (6, 150), (3.5, 400):
                samples[round(100 * (origin + km / speed)) :][:600] += rng.normal(0, size, 600) * np.exp(
                    -np.arange(600) / 120
                )
        samples[100 * PULSE + 200 :][:5] += 3000
        packets.append(Packet(f"XX.{name}..HHZ", T0, 100.0, samples.astype(np.int32)))
    mseed.write(folder / "data", packets)
    rows = "".join(f"XX.{name},{km},0,0\n" for name, km in STATIONS.items())
    (folder / "stations.csv").write_text(f"station,x_km,y_km,z_km\n{rows}")
    return SimpleNamespace(data=folder / "data", stations=folder / "stations.csv", packets=packets)


def inputs(folder, origins, template="length: 7", more="medium: {layers: [[0, 6, 3.5]]}", rules=""):
    detection = f"detection: {{threshold: 0.5, min_separation: 3, min_channels: 1{rules}}}"
    text = f"sampling_rate: 100\nband: [2, 15]\ntemplate: {{before: 0.5, {template}}}\n{detection}\n{more}\n"
    (folder / "c.yaml").write_text(text)
    rows = "".join(f"{name},{format_time(T0 + round(at * NS))},0,0,0\n" for name, at in origins.items())
    (folder / "events.csv").write_text(f"id,time,x_km,y_km,z_km\n{rows}")
    return folder / "c.yaml", "--catalog", folder / "events.csv"


def all_say(folder, config, *arguments):
    """Return the outputs of `templates build`, of `check` on the build's inputs, and of `check` on the library."""
    return (
        inside("templates", "build", config, *arguments, "--out", folder / "l"),
        inside("check", config, *arguments),
        inside("check", config, "--templates", folder / "l"),
    )


@pytest.mark.parametrize("length", [4, 7])
@pytest.mark.parametrize("located", [False, True])
def test_windows_at_origin_times_miss_their_arrivals(place, tmp_path, length, located):
    arguments = *inputs(tmp_path, ORIGINS, f"length: {length}"), *["--stations", place.stations] * located
    for said in all_say(tmp_path, *arguments, "--data", place.data):
        assert "3 of 3 templates (one, two, three) miss their arrivals" in said
        assert said.count("template.phases") == 1
    assert "template.phases" in inside("check", *arguments)


def test_windows_at_predicted_arrivals_get_no_warning(place, tmp_path):
    arguments = *inputs(tmp_path, ORIGINS, "length: 3, phases: {P: Z, S: Z}"), "--stations", place.stations
    built, *checked = all_say(tmp_path, *arguments, "--data", place.data)
    assert len(built.splitlines()) == 1
    assert {line.split()[0] for said in checked for line in said.splitlines()} == {"ok"}
    np.testing.assert_allclose(load_library(tmp_path / "l").arrival[0], [33 / 6, 33 / 3.5], atol=0.01)


def test_a_wrong_medium_gives_noise(place, tmp_path):
    arguments = inputs(tmp_path, ORIGINS, "length: 3, phases: {P: Z}", "medium: {p_speed: 25}")
    for said in all_say(tmp_path, *arguments, "--stations", place.stations, "--data", place.data):
        assert "(one, two, three) seem to hold only noise" in said
        assert "the medium" in said


def test_noise_and_a_pulse_are_named_and_the_others_are_not(place, tmp_path):
    triggers = {name: at + 5.5 for name, at in ORIGINS.items()}
    bad = {"glitch": PULSE, "nothing": QUIET}
    said = all_say(tmp_path, *inputs(tmp_path, triggers | bad, "length: 10"), "--data", place.data)
    inside("templates", "remove", tmp_path / "l", *bad)
    added = inside(
        "templates",
        "add",
        *inputs(tmp_path, triggers | bad, "length: 10"),
        "--data",
        place.data,
        "--templates",
        tmp_path / "l",
    )
    for text in (*said, added):
        assert "(glitch) hold little but a pulse" in text
        assert "(nothing) seem to hold only noise" in text
        assert "miss" not in text


def picked(folder, stations, phases=(("P", 6), ("S", 3.5))):
    events = ""
    for name, origin in ORIGINS.items():
        events += f'<event publicID="smi:x/{name}"><origin publicID="smi:x/o{name}"><time><value>'
        events += f"{format_time(T0 + origin * NS)}</value></time></origin>"
        for station, km in stations.items():
            for phase, speed in phases:
                events += f'<pick publicID="smi:x/{name}{station}{phase}"><phaseHint>{phase}</phaseHint>'
                events += f"<time><value>{format_time(T0 + round((origin + km / speed) * NS))}</value></time>"
                events += f'<waveformID networkCode="YY" stationCode="{station}"/></pick>'
        events += "</event>"
    spaces = 'xmlns:q="http://quakeml.org/xmlns/quakeml/1.2" xmlns="http://quakeml.org/xmlns/bed/1.2"'
    text = f'<q:quakeml {spaces}><eventParameters publicID="smi:x/all">{events}</eventParameters></q:quakeml>'
    (folder / "events.xml").write_text(text)
    return "--catalog", folder / "events.xml"


def test_windows_that_end_before_s(place, tmp_path):
    config = inputs(tmp_path, ORIGINS, "length: 3")[0]
    for said in all_say(tmp_path, config, *picked(tmp_path, STATIONS), "--data", place.data):
        assert "end before S, which comes about 4.79 s into windows of 3 s; set template.phases" in said


def test_a_picked_station_without_a_window_is_named_with_the_cause(place, tmp_path):
    a, b, c = place.packets
    weak = replace(c, channel="XX.WEAK..HHZ", samples=np.resize(c.samples[:3000], 30_000))
    mseed.write(tmp_path / "data", [a, b.part(0, 12_000), replace(c, channel="XX.C..HH1"), weak])
    config = inputs(tmp_path, ORIGINS, "length: 3, phases: {P: Z}, min_snr: 2")[0]
    catalog = picked(tmp_path, STATIONS | {"FAR": 50, "WEAK": 40})
    for said in all_say(tmp_path, config, *catalog, "--data", tmp_path / "data")[:2]:
        causes = {line.rsplit(": ", 1)[1]: line for line in said.splitlines() if "got no window" in line}
        assert len(causes) == 4
        assert "no usable channel" in causes["YY.FAR (3 events)"]
        assert "missing at that time" in causes["XX.B (1 event)"]
        assert "template.phases" in causes["XX.C (3 events)"]
        assert "template.min_snr" in causes["XX.WEAK (3 events)"]


def test_many_events_that_are_left_out_share_a_line(place, tmp_path):
    events = {"good": 45.5} | {f"late{n}": 1000 + n for n in range(50)}
    said = inside("templates", "build", *inputs(tmp_path, events), "--data", place.data, "--out", tmp_path / "l")
    assert said.count("left out") == 1
    assert "and 44 more" in said


def test_check_knows_the_stations_that_are_needed(place, tmp_path):
    arguments = inputs(tmp_path, ORIGINS, rules=", min_stations: 4")
    assert "3 usable stations, and min_stations is 4" in inside("check", *arguments, "--data", place.data, status=2)


def test_good_simulated_templates_have_no_flaws(library, rig):
    assert not [*flaws(library), *flaws(load_library(rig.templates))]


@pytest.mark.long
@needs_recordings
@pytest.mark.parametrize("case", CASES)
def test_of_the_recordings_only_one_template_is_bad(case, case_library):
    """The bad template is a pulse that the telemetry put on all stations at once."""
    found = [text.split(" hold")[0] for text in flaws(load_library(case_library(case)))]
    assert found == ["1 of 70 templates (ev0025)"] * (case == "st-helens")


@needs_recordings
def test_origins_alone_find_all_that_picks_find(case_library, tmp_path):
    case = DATA / "ridgecrest"
    text = (case / "config.yaml").read_text().replace("template:", "template:\n  phases: {P: ZNE}")
    (tmp_path / "c.yaml").write_text(f"{text}medium: {{p_speed: 5.8}}\n")
    data = "--data", case / "waveforms"
    origins = "--catalog", DATA.parent / "faults/origins-only.csv", "--stations", case / "stations.csv"
    said = inside("templates", "build", tmp_path / "c.yaml", *origins, *data, "--out", tmp_path / "l")
    assert len(said.splitlines()) == 1
    times = []
    for config, library in (case / "config.yaml", case_library("ridgecrest")), (tmp_path / "c.yaml", tmp_path / "l"):
        inside("replay", config, "--templates", library, *data, "--out", tmp_path / "found")
        times.append(np.array([line["time"][:-1] for line in read_lines(tmp_path / "found")], "datetime64[ns]"))
    assert len(times[0]) == 64
    assert abs(times[0][:, None] - times[1]).min(axis=1).max() < np.timedelta64(1, "s")


def test_events_without_picks_or_places_get_advice_that_can_help(place, tmp_path):
    config, _, catalog = inputs(tmp_path, ORIGINS, "length: 4")
    catalog.write_text(catalog.read_text().replace(",0,0,0", "").replace(",x_km,y_km,z_km", ""))
    build = "templates", "build", config, "--catalog", catalog, "--data", place.data, "--out", tmp_path / "l"
    said = inside(*build)
    assert "miss their arrivals" in said
    config.write_text(config.read_text().replace("length: 4", "length: 4, phases: {P: Z}"))
    said += inside(*build, status=2)
    assert "no template can be cut from any of its 3 events" in said
    assert "without template.phases, it would be cut at its own time" in said
    assert "--stations" not in said
