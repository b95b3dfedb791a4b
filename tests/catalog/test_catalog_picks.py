"""These tests read tables of picks, alone and together with origins."""

import pytest

from detector.catalog.events import read_catalog
from detector.core.datatypes.place import Place
from detector.core.datatypes.timebase import NS, format_time, parse_time
from detector.core.io.errors import InputError

ORIGINS = [parse_time("2024-01-31T12:00:00"), parse_time("2024-01-31T12:00:20"), parse_time("2024-01-31T12:10:00")]
DELAYS = [("A", "P", 2), ("B", "P", 3), ("A", "S", 4), ("B", "S", 6)]
PHASES = [
    {phase: {("XX", name): at + delay * NS for name, kind, delay in DELAYS if kind == phase} for phase in "PS"}
    for at in ORIGINS
]
HOME = Place("geographic", 46.2, 7.3, 5.0)

PHASENET = "station_id,begin_time,phase_index,phase_time,phase_score,phase_type", "XX.{s}..HH,2024-01-31,7,{t},0.9,{p}"
SEISBENCH = ",index,station,time,start_time,end_time,probability,phase", "0,7,XX.{s}.,{t},{o},{o},0.9,{p}"
GAMMA = f"{PHASENET[0]},gamma_score,event_index", f"{PHASENET[1]},0.5,{{n}}"
PYOCTO = "event_idx,pick_idx,residual,station,phase,time", "{n},7,0.1,XX.{s}.,{p},{epoch}"


def picks(tmp_path, layout, more="", first=0):
    header, row = layout
    rows = (
        row.format(n=n, s=name, p=phase, t=format_time(at + delay * NS), epoch=at / NS + delay, o=format_time(at))
        for n, at in enumerate(ORIGINS, first)
        for name, phase, delay in DELAYS
    )
    (tmp_path / "picks.csv").write_text("\n".join([header, *rows, more]))
    return tmp_path / "picks.csv"


def origins(tmp_path, column, names, times=ORIGINS):
    rows = "".join(f"{format_time(at)},1.5,7.3,46.2,5.0,{name}\n" for at, name in zip(times, names, strict=True))
    (tmp_path / "events.csv").write_text(f"time,magnitude,longitude,latitude,z(km),{column}\n{rows}")
    return tmp_path / "events.csv"


@pytest.mark.parametrize(
    ("layout", "more"),
    [
        (GAMMA, "XX.A..HH,2024-01-31,7,2024-01-31T12:00:01,0.4,P,-1,-1"),
        (PYOCTO, ""),
        (
            ("id\ttimestamp\ttype\tprob\tevent_idx", "XX.{s}..HH\t{t}\t{p}\t0.9\t{n}.0"),
            "XX.A\t2024-01-31 12:00\tp\t1\t",
        ),
        (("event_id;net;sta;phase;pick time;weight", "{n};XX;{s};{p}g;{t};1"), "0;XX;A;P;2024-01-31 12:00:01;0"),
        (("event,station,phase,time,weight", "{n},XX.{s},{p},{t},0"), "0,XX.A,P,2024-01-31 12:00:01,4"),
        (PYOCTO, "0,7,0,XX.C.,IAML,2024-01-31T12:00:05\n0,7,0,XX.C.,END,2024-01-31T12:00:09"),
        (PYOCTO, "0,7,0,XX.A.,P,2023-01-31T12:00:02\n1,7,0,XX.C.,P,2024-02-03T12:00:22"),
    ],
    ids=["GaMMA", "PyOcto", "older GaMMA", "weights", "weight classes", "no arrivals", "wrong days"],
)
def test_associated_picks(tmp_path, layout, more):
    events = read_catalog(picks(tmp_path, layout, more))
    assert [(e.id, e.time_ns, e.phases_ns, e.picks_ns) for e in events] == [
        (str(n), at + 2 * NS, phases, phases["P"]) for n, (at, phases) in enumerate(zip(ORIGINS, PHASES, strict=True))
    ]


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("layout", "column", "names", "warning"),
    [
        (GAMMA, "event_index", "012", ""),
        (PYOCTO, "idx", "012", ""),
        (PYOCTO, "id", "abc", "joined by their times"),
        (PYOCTO, "id", "123", "joined by their times"),
        (PHASENET, "id", "abc", "each origin got those that follow it: 12 of 12"),
        (SEISBENCH, "id", "abc", "each origin got those that follow it: 12 of 12"),
    ],
)
def test_picks_join_their_origins(tmp_path, caplog, order, layout, column, names, warning):
    events = read_catalog(*[origins(tmp_path, column, names), picks(tmp_path, layout)][::order])
    assert [(e.id, e.time_ns, e.phases_ns) for e in events] == list(zip(names, ORIGINS, PHASES, strict=True))
    assert {(e.place, e.magnitude) for e in events} == {(HOME, 1.5)}
    assert warning in caplog.text if warning else not caplog.text


def test_the_origins_choose_the_events(tmp_path, caplog):
    (event,) = read_catalog(origins(tmp_path, "event_index", "1", ORIGINS[1:2]), picks(tmp_path, GAMMA))
    assert (event.id, event.phases_ns) == ("1", PHASES[1])
    assert "left out the picks of 2 events that have no origin: 0, 2" in caplog.text


def test_origins_repeated_beside_their_picks(tmp_path):
    merged = (
        "idx,time,latitude,longitude,depth,event_idx,station,phase,time_pick",
        "{n},{o},46.2,7.3,5,{n},XX.{s}.,{p},{t}",
    )
    events = read_catalog(picks(tmp_path, merged))
    assert [(e.time_ns, e.phases_ns, e.place) for e in events] == list(zip(ORIGINS, PHASES, [HOME] * 3, strict=True))


def test_an_origin_time_ties_picks_that_name_no_event(tmp_path):
    events = read_catalog(picks(tmp_path, ("origin_time,station,phase,time", "{o},XX.{s},{p},{t}")))
    assert [(event.time_ns, event.phases_ns) for event in events] == list(zip(ORIGINS, PHASES, strict=True))


@pytest.mark.parametrize("layout", [PHASENET, SEISBENCH])
def test_picks_without_events_are_grouped_with_a_warning(tmp_path, caplog, layout):
    lone = layout[1].format(s="A", p="P", t="2024-01-31T12:05:00", o="")
    assert [event.phases_ns for event in read_catalog(picks(tmp_path, layout, lone))] == PHASES
    assert "12 of 13 were grouped into 3 events" in caplog.text


def test_an_s_that_arrives_after_the_next_origin(tmp_path):
    times = [ORIGINS[0], ORIGINS[0] + 5 * NS]
    events = read_catalog(origins(tmp_path, "id", "ab", times), picks(tmp_path, SEISBENCH))
    assert [event.phases_ns for event in events] == PHASES[:2]


def test_a_row_a_station(tmp_path):
    rows = "e,XX,A,2024-01-31 12:00:02,2024-01-31 12:00:04\ne,XX,B,2024-01-31 12:00:03,\n"
    (tmp_path / "picks").write_text(f"event_id,network,station,p_arrival_time,s_arrival_time\n{rows}")
    (event,) = read_catalog(tmp_path / "picks")
    assert event.phases_ns == {"P": PHASES[0]["P"], "S": {("XX", "A"): ORIGINS[0] + 4 * NS}}


def test_runs_that_each_count_from_zero(tmp_path):
    for day in ("30", "31"):
        for path in (origins(tmp_path, "event_index", "012"), picks(tmp_path, GAMMA)):
            path.rename(moved := tmp_path / f"{day}-{path.name}")
            moved.write_text(moved.read_text().replace("01-31", f"01-{day}"))
    events = read_catalog(tmp_path)
    assert [event.id for event in events] == ["0", "1", "2", "0-2", "1-2", "2-2"]
    assert all(event.pick_ns("XX.B..HHZ", "S") == event.time_ns + 6 * NS for event in events)


def test_origins_with_a_type_or_a_station_are_not_picks(tmp_path):
    (tmp_path / "events").write_text("id,time,net,type,station\na,2024-01-31T12:00,uw,earthquake,A\n")
    assert [(event.id, event.picks_ns) for event in read_catalog(tmp_path / "events")] == [("a", {})]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("station,phase,time,event_index\nA,P,2024-01-31T12:00,-1\n", "none of its 1 picks is associated"),
        ("station,phase,time\nA,P,2024-01-31T12:00\nB,P,2024-01-31T13:00\n", "the picks name no event, and no two"),
        ("station,phase,time\nA,P,2024-01-31T12:00\n,P,2024-01-31T13:00\n", "line 3: a pick needs its station"),
        ("event_idx,phase,time\n0,P,2024-01-31T12:00\n", "a table of picks needs a column 'station'"),
        ("station,phase,time\nA,P,noon\n", "line 2: 'noon'"),
    ],
)
def test_errors(tmp_path, text, message):
    (tmp_path / "picks").write_text(text)
    with pytest.raises(InputError, match=f"picks: {message}"):
        read_catalog(tmp_path / "picks")
