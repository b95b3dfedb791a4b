"""These tests follow P and S windows from the configuration to the detections."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.signal

from detector import InputError, Packet, load_config
from detector.analysis.repeats.families import families
from detector.catalog.event import Event
from detector.catalog.stations import Stations
from detector.core.compute.workers import Workers
from detector.core.datatypes.place import Place
from detector.core.datatypes.timebase import format_time
from detector.hashing.encoder import Encoder
from detector.templates.build import build_library
from detector.templates.storage import load_library
from detector.waveforms.files import mseed
from detector.waveforms.files.archive import Archive
from tests.support import MS, T0, detect, inside, make_config, make_library, read_lines, split

STEP_NS, ORIGINS = 10 * MS, [3000, 9000, 15_000]
# These are travel times in samples. Station B has no S pick.
P, S = {"A": 200, "B": 350, "C": 700}, {"A": 346, "B": 606, "C": 1211}
KEYS = {"template__length": 2.0, "template__phases": {"P": "Z", "S": "ZNE"}, "detection__threshold": 0.5}


@pytest.fixture(scope="module")
def packets():
    """Record three events of one source. The east component of station C gets no signal."""
    rng, made = np.random.default_rng(0), []
    for station, component in ((station, component) for station in P for component in "ZNE"):
        trace = rng.normal(0, 10, 20_000)
        for arrival in (P[station], S[station]) * ((station, component) != ("C", "E")):
            wave = scipy.signal.lfilter(np.hanning(5), 1, rng.normal(0, 100, 140)) * np.hanning(280)[140:]
            for origin in ORIGINS:
                trace[origin + arrival :][:140] += wave
        made.append(Packet(f"XX.{station}..HH{component}", T0, 100.0, trace))
    return made


def event(number=0, **more):
    at_ns = T0 + ORIGINS[number] * STEP_NS
    phases = {
        phase: {("XX", station): at_ns + delays[station] * STEP_NS for station in stations}
        for phase, delays, stations in (("P", P, "ABC"), ("S", S, "AC"))
    }
    return Event(f"e{number}", at_ns, phases["P"], phases, **more)


def starts(library):
    """Return the start of each window of the first template, in samples after the origin time."""
    first = library.start[0] - T0 // STEP_NS - ORIGINS[0]
    return {library.window_of(n): int(first + library.offset[n]) for n in range(library.first_trace[1])}


def test_each_phase_gets_its_components_and_an_unpicked_one_none(packets, tmp_path):
    library = make_library(tmp_path, make_config(**KEYS), packets, [event()])
    expected = {(f"XX.{station}..HHZ", "P"): P[station] - 50 for station in "ABC"}
    assert starts(library) == expected | {(f"XX.{s}..HH{c}", "S"): S[s] - 50 for s in "AC" for c in "ZNE"}


@pytest.mark.parametrize("picked", [True, False])
def test_the_medium_places_the_windows_that_have_no_pick(packets, tmp_path, picked):
    mseed.write(tmp_path / "data", packets)
    stations = Stations("s", {f"XX.{name}": Place("km", delay * 0.05, 0, 0) for name, delay in P.items()})
    source = event(place=Place("km", 0, 0, 0))
    # With picks, a wrong speed does no harm.
    config = make_config(**KEYS, medium={"p_speed": 4 if picked else 5})
    source = source if picked else replace(source, picks_ns={}, phases_ns={})
    library = build_library(config, [source], "c", Archive([tmp_path / "data"]), Encoder.from_file(), stations=stations)
    assert len(starts(library)) == 12
    assert all(abs(at + 50 - {"P": P, "S": S}[phase][name[3]]) <= 1 for (name, phase), at in starts(library).items())
    assert library.picked.any() == picked


def test_an_event_without_arrivals_is_left_out_with_the_cause(packets, tmp_path):
    with pytest.raises(InputError, match=r"template\.phases needs an arrival of P or S.*no hypocentre"):
        make_library(tmp_path, make_config(**KEYS), packets, [Event("bare", event().time_ns)])
    with pytest.raises(InputError, match="none of the data's components, which are ENZ"):
        make_library(tmp_path, make_config(template__phases={"S": "12"}), packets, [event()])


def test_a_weak_window_is_left_out(packets, tmp_path):
    every = starts(make_library(tmp_path, make_config(**KEYS), packets, [event()]))
    strong = starts(make_library(tmp_path, make_config(**KEYS, template__min_snr=2), packets, [event()]))
    assert every.keys() - strong.keys() == {("XX.C..HHE", "S")}
    with pytest.raises(InputError, match=r"9 channels cover it, 0 of them above template\.min_snr"):
        make_library(tmp_path, make_config(**KEYS, template__min_snr=1000), packets, [event()])


@pytest.mark.parametrize(
    "search", [{}, {"mode": "exhaustive"}, {"keep": 0.5}, {"mode": "paper", "paper_deviations": 1}], ids=str
)
def test_every_mode_takes_two_windows_on_a_channel(packets, tmp_path, search):
    library = make_library(tmp_path, make_config(**KEYS), packets, [event(magnitude=2.0, magnitude_type="ML")])
    found = [d for d in detect(make_config(**KEYS, search=search), library, split(packets, 700)) if d.ncc > 0.5]
    assert [(d.time_ns, d.channels) for d in found] == [(T0 + origin * STEP_NS, 9) for origin in ORIGINS]
    assert (found[0].ncc, found[1].magnitude_type) == (pytest.approx(1), "ML")
    vertical = [trace for trace in found[1].traces if trace.channel == "XX.C..HHZ"]
    assert [[trace.phase, *(pick.phase for pick in trace.picks)] for trace in vertical] == [["P", "P"], ["S", "S"]]
    times = [(trace.picks[0].time_ns - found[1].time_ns) / STEP_NS for trace in vertical]
    assert times == pytest.approx([P["C"], S["C"]], abs=0.5)


def test_families_compare_a_phase_with_the_same_phase(packets, tmp_path):
    other = event(1)
    only_s = replace(other, phases_ns={"S": other.phases_ns["S"]})
    library = make_library(tmp_path, make_config(**KEYS), packets, [event(), only_s])
    assert families(library, 20, 0.8, 6, Workers(1)).tolist() == [1, 1]


def test_a_library_is_refused_under_other_phases(packets, tmp_path):
    library = make_library(tmp_path, make_config(template__length=2.0), packets, [event()])
    with pytest.raises(InputError, match=r"template\.phases none \(the config has \{P: Z, S: ENZ\}\)"):
        detect(make_config(**KEYS), library, packets)


@pytest.mark.parametrize(
    ("text", "outcome"),
    [
        ("{p: z, S: [N, E, 1, 2]}", {"P": "Z", "S": "12EN"}),
        ("{S: 12}", {"S": "12"}),
        ("{Pn: Z}", r"line 3: template\.phases\.Pn: should be 'P' or 'S'"),
        ("{P: 'HH?'}", r"line 3: template\.phases\.P: should be the last characters"),
        ("{}", r"line 3: template\.phases"),
    ],
)
def test_how_phases_may_be_written(tmp_path, text, outcome):
    (path := tmp_path / "c.yaml").write_text(
        f"sampling_rate: 100\nband: [2, 12]\ntemplate: {{before: 0, length: 4, phases: {text}}}\n"
        "detection: {threshold: 0.3, min_separation: 1, min_channels: 1}\n"
    )
    if isinstance(outcome, dict):
        assert load_config(path).template.phases == outcome
    else:
        with pytest.raises(InputError, match=outcome):
            load_config(path)


@pytest.fixture
def verticals(packets, tmp_path):
    """Make a library of six windows on three channels, and a configuration that needs five windows."""
    mseed.write(tmp_path / "data", [packet for packet in packets if packet.channel.endswith("Z")])
    picks = [
        f"0,XX.{name},{phase},{format_time(T0 + (ORIGINS[0] + delay) * STEP_NS)}"
        for phase, delays in (("P", P), ("S", S))
        for name, delay in delays.items()
    ]
    (tmp_path / "picks.csv").write_text("\n".join(["event_id,station,phase,time", *picks]))
    (tmp_path / "c").write_text(
        "sampling_rate: 100\nband: [2, 15]\ntemplate: {before: 0.5, length: 8, phases: {P: Z, S: Z}}\n"
        "detection: {threshold: 0.4, min_separation: 3, min_channels: 5}\n"
    )
    inputs = tmp_path / "c", "--data", tmp_path / "data"
    inside("templates", "build", *inputs, "--catalog", tmp_path / "picks.csv", "--out", tmp_path / "l")
    return inputs


def test_min_channels_may_exceed_the_channels_where_each_has_two_windows(verticals, tmp_path):
    inside("replay", *verticals, "--templates", tmp_path / "l", "--out", tmp_path / "out")
    assert [line["channels"] for line in read_lines(tmp_path / "out")] == [6, 6, 6]
    assert " 6 windows " in inside("templates", "info", tmp_path / "l", "--list")
    assert load_library(tmp_path / "l").fewest_channels(load_config(tmp_path / "c").detection) == 3


def test_commands_that_cut_by_time_alone_need_fewer_windows(verticals, tmp_path):
    inside("index", *verticals, "--out", tmp_path / "index")
    inputs = *verticals, "--index", tmp_path / "index", "--out", tmp_path / "out"
    inside("search", *inputs, "--time", format_time(T0 + (ORIGINS[0] + P["A"]) * STEP_NS))
    assert [line["channels"] for line in read_lines(tmp_path / "out")] == [3, 3, 3]
    inside("discover", *inputs)


def test_replay_says_when_the_data_has_too_few_windows_or_stations(verticals, packets, tmp_path):
    mseed.write(tmp_path / "data", [packet for packet in packets if ".C." not in packet.channel])
    arguments = "replay", *verticals, "--templates", tmp_path / "l", "--out", tmp_path / "out"
    assert "2 of the library's channels, with 4 windows" in inside(*arguments, status=2)
    (tmp_path / "c").write_text((tmp_path / "c").read_text().replace("channels: 5", "channels: 4, min_stations: 3"))
    assert "nothing can be detected: the data has 2 of the library's stations" in inside(*arguments)
