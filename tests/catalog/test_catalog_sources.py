"""These tests cover catalogues in folders, SAC headers and XML, impossible values, and the command line."""

import re

import numpy as np
import obspy
import pytest
from obspy.core import event as qml
from obspy.io.sac import SACTrace

from detector.catalog.event import Event
from detector.catalog.events import read_catalog
from detector.core.datatypes.place import Place
from detector.core.datatypes.timebase import NS, format_time
from detector.core.io.errors import InputError
from tests.support import inside

START = obspy.UTCDateTime("2024-01-31T12:00:00")
AT = START.ns
HOME = Place("geographic", 46.2, 7.3, 5.5)


def quake(name="smi:local/a", time=START, picks=(("A", "P", 2, 1),)):
    origin = qml.Origin(time=time, latitude=46.2, longitude=7.3, depth=5500)
    size = qml.Magnitude(mag=1.5, magnitude_type="ML", origin_id=origin.resource_id)
    event = qml.Event(resource_id=name, origins=[origin], magnitudes=[size])
    for station, phase, delay, weight in picks:
        stream = qml.WaveformStreamID("XX", station, "", "HHZ")
        event.picks.append(pick := qml.Pick(time=time + delay, phase_hint=phase, waveform_id=stream))
        origin.arrivals.append(qml.Arrival(pick_id=pick.resource_id, phase=phase, time_weight=weight))
    return event


def saved(path, *events, form="QUAKEML"):
    obspy.Catalog(list(events)).write(str(path), form)
    return path


def sac(path, station, shift=0, **header):
    path.parent.mkdir(exist_ok=True)
    trace = SACTrace(data=np.zeros(3000, np.float32), delta=0.01, knetwk="XX", kstnm=station, kcmpnm="HHZ")
    trace.reftime, trace.b = START + shift, -5
    for name, value in header.items():
        setattr(trace, name, value)
    trace.write(str(path))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("form", ["QUAKEML", "SC3ML", "NORDIC"])
def test_only_possible_arrivals_with_weight_count(tmp_path, caplog, form):
    event = quake(picks=[("A", "P", 1, 0), ("A", "S", 4, 1), ("B", "IAML", 5, None), ("C", "P", 7200, 1)])
    (read,) = read_catalog(saved(tmp_path / "event", event, form=form))
    assert (list(read.picks_ns.values()), list(read.phases_ns), read.magnitude_type) == ([AT + 4 * NS], ["S"], "ML")
    assert "C at +7200 s" in caplog.text


@pytest.mark.filterwarnings("ignore")
def test_nordic_weight_4(tmp_path):
    event = quake(picks=[("A", "P", 1, None), ("B", "P", 2, None)])
    for pick, weight in zip(event.picks, "43", strict=True):
        pick.extra = {"nordic_pick_weight": {"value": weight, "namespace": "http://example.org"}}
    (read,) = read_catalog(saved(tmp_path / "event", event, form="NORDIC"))
    assert list(read.picks_ns.values()) == [AT + 2 * NS]


def test_a_pick_long_before_its_origin(tmp_path):
    (read,) = read_catalog(saved(tmp_path / "event", quake(picks=[("A", "P", -60, 1), ("B", "P", -0.5, 1)])))
    assert read.picks_ns == {("XX", "B"): AT - NS // 2}


@pytest.mark.filterwarnings("ignore")
def test_seiscomp_without_an_event(tmp_path):
    path = saved(tmp_path / "origin.xml", quake(picks=[("B", "P", 1, 1), ("A", "P", 2, 1)]), form="SC3ML")
    text = re.sub(r"<event .*</event>", "", path.read_text(), flags=re.DOTALL)
    path.write_text(
        re.sub(r"(<timeUsed>true</timeUsed>\s*)?<weight>", "<timeUsed>false</timeUsed><weight>", text, count=1)
    )
    (event,) = read_catalog(path)
    assert (event.time_ns, event.place, event.picks_ns) == (AT, HOME, {("XX", "A"): AT + 2 * NS})


@pytest.mark.parametrize("query", ["query?eventid=us7000abcd&format=quakeml", "query?eventId=us7000abcd"])
def test_a_web_services_address_gives_its_id(tmp_path, query):
    assert read_catalog(saved(tmp_path / "event", quake(f"quakeml:a.org/fdsnws/event/1/{query}")))[0].id == "us7000abcd"


def test_a_folder_with_a_file_an_event(tmp_path, caplog):
    (tmp_path / "2024").mkdir()
    for number, name in enumerate("aab"):
        saved(tmp_path / "2024" / f"{number}.xml", quake(f"smi:local/{name}", START + 600 * number))
    (tmp_path / "README").write_text("Our events\n")
    (tmp_path / ".hidden").write_text("<")
    assert [event.id for event in read_catalog(tmp_path)] == ["a", "a-2", "b"]
    assert "passed over files that are no catalogue: README" in caplog.text
    assert [event.id for event in read_catalog(tmp_path / "*" / "[02].xml")] == ["a", "b"]
    (tmp_path / "cut.xml").write_text("<quakeml>")
    with pytest.raises(InputError, match=r"cut\.xml: not valid XML"):
        read_catalog(tmp_path)


def test_sac_headers(tmp_path):
    known = {"evla": 46.2, "evlo": 7.3, "evdp": 5500, "mag": 1.1, "imagtyp": "iml", "kevnm": "first"}
    sac(tmp_path / "1" / "A", "A", o=0, a=2, t0=4, f=9, **known)
    sac(tmp_path / "1" / "B", "B", -10, o=10, t1=13, kt1="Pg", t2=16, kt2="ES 2", t3=12, kt3="IPU4", t4=11, kt4="AMP")
    sac(tmp_path / "1" / "C", "C", t5=5.5)
    sac(tmp_path / "2" / "A", "A", 600, a=1)
    sac(tmp_path / "2" / "B", "B", 601, a=1, ka="S")
    sac(tmp_path / "continuous", "A", 3000, o=-5)
    a, b, c, later = ("XX", "A"), ("XX", "B"), ("XX", "C"), AT + 601 * NS
    phases = {"P": {a: AT + 2 * NS, b: AT + 3 * NS}, "S": {a: AT + 4 * NS, b: AT + 6 * NS}}
    first, second = read_catalog(tmp_path)
    assert first == Event("first", AT, {**phases["P"], c: AT + 11 * NS // 2}, phases, HOME, 1.1, "ML")
    assert (second.time_ns, second.phases_ns) == (later, {"P": {a: later}, "S": {b: later + NS}})
    with pytest.raises(InputError, match="no SAC header has an origin time"):
        read_catalog(tmp_path / "continuous")


@pytest.mark.parametrize(
    ("column", "values", "expected", "warning"),
    [
        ("mag", [999, 1.5, -99, 9.99], [None, 1.5, None, None], "line 2: a magnitude of 999 is impossible"),
        ("mag", [-9.99, 1.5], [None, 1.5], "a magnitude of -9.99"),
        ("mag", [-9.9, -10.3, -8], [-9.9, -10.3, -8], ""),
        ("depth", [13500, 500, 2000, -9999], [13.5, 0.5, 2, None], "were read as metres"),
        ("depth", [300, 500, 900], [None] * 3, "may be metres or kilometres"),
        ("depth", [5, 7, 6000, -50], [5, 7, None, None], "line 4: a depth of 6000 km is impossible"),
        ("depth", [650, 999, -2], [650, None, -2], "a depth of 999 km"),
    ],
)
def test_impossible_values(tmp_path, caplog, column, values, expected, warning):
    rows = "".join(f"2024-01-31T12:0{n},46,7,{value}\n" for n, value in enumerate(values))
    (tmp_path / "events").write_text(f"time,lat,lon,{column}\n{rows}")
    assert [e.magnitude if column == "mag" else e.place.down for e in read_catalog(tmp_path / "events")] == expected
    assert warning in caplog.text if warning else not caplog.text


def test_impossible_values_in_quakeml(tmp_path):
    event = quake()
    event.origins[0].latitude, event.magnitudes[0].mag = 146.2, 99
    (read,) = read_catalog(saved(tmp_path / "event", event))
    assert (read.place, read.magnitude, read.magnitude_type) == (None, None, None)


def test_rows_of_one_time_are_numbered(tmp_path, caplog):
    (tmp_path / "events").write_text("time,mw\n2024-01-31T12:00,2.5\n2024-01-31T12:00,2.4\n2024-01-31T12:00,2.4\n")
    name = "20240131T120000.000000000Z"
    events = read_catalog(tmp_path / "events")
    assert [(e.id, e.magnitude, e.magnitude_type) for e in events] == [(name, 2.5, "Mw"), (f"{name}-2", 2.4, "Mw")]
    assert "line 3: has the same time or name as line 2" in caplog.text


def test_several_catalogues_on_the_command_line(tmp_path, site, story):
    picks = (f"{e.id},{sta},P,{format_time(at)}\n" for e in story.catalog for (_, sta), at in e.picks_ns.items())
    (table := tmp_path / "picks.csv").write_text("event_id,station,phase,time\n" + "".join(picks))
    inside("index", site.config, "--data", site.past, "--out", tmp_path / "index")
    rest = "--data", site.past, "--index", tmp_path / "index", "--candidates", 3, "--out", tmp_path / "found"
    results = []
    for start in (
        ("--catalog", site.catalog, table, site.config),
        ("--catalog", table, site.config, "--catalog", site.catalog),
        ("--catalog", site.catalog, site.config),
    ):
        inside("search", *start, *rest)
        results.append((tmp_path / "found").read_text())
    assert results[0] == results[1] != results[2]
