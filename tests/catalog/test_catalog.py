import csv
import io
from contextlib import suppress

import obspy
import pytest
from hypothesis import given
from hypothesis import strategies as st
from obspy.core.util.base import ENTRY_POINTS

from detector.catalog.event import Event
from detector.catalog.events import read_catalog
from detector.core.datatypes.place import Place
from detector.core.datatypes.timebase import format_time, parse_time
from detector.core.io.errors import InputError
from tests.support import DATA, needs_recordings

AT = parse_time("2024-01-31T12:00:00.5")
QUAKEML = """<?xml version="1.0" encoding="{encoding}"?>
<q:quakeml xmlns="http://quakeml.org/xmlns/bed/1.2" xmlns:q="http://quakeml.org/xmlns/quakeml/1.2">
<eventParameters publicID="smi:local/c"><event publicID="smi:local/event/séisme">
<type>not a standard type</type><preferredOriginID>smi:local/o2</preferredOriginID>
<origin publicID="smi:local/o1"><time><value>2024-01-31T11:00:00Z</value></time></origin>
<origin publicID="smi:local/o2"><time><value>2024-01-31T12:00:00.5Z</value></time></origin>
<pick publicID="smi:local/s"><time><value>2024-01-31T12:00:04.5Z</value></time>
  <waveformID networkCode="XX" stationCode="A" channelCode="HHN"/></pick>
<pick publicID="smi:local/p"><time><value>2024-01-31T12:00:02.5Z</value></time>
  <waveformID networkCode="XX" stationCode="A" channelCode="HHZ"/></pick>
<pick publicID="smi:local/r"><time><value>2024-01-31T12:00:01.5Z</value></time>
  <waveformID networkCode="XX" stationCode="A"/><evaluationStatus>rejected</evaluationStatus></pick>
<pick publicID="smi:local/b"><time><value>2024-01-31T12:00:03.5Z</value></time>
  <waveformID networkCode="" stationCode="B"/></pick>
</event></eventParameters></q:quakeml>
"""


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "catalog").write_bytes(text.encode(encoding))
    return read_catalog(tmp_path / "catalog")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("id,time\n007,2024-01-31T12:00:00.5Z\n", "utf-8"),
        ("ID;Time;Place\r\n007;2024-01-31 12:00:00,5;Zürich\r\n;;\r\n", "cp1252"),
        ("Time\tEvent ID\r2024/01/31 12:00:00.5\t007", "utf-16"),
        ('Picked events\n\n"id", "time"\n# checked\n"007", "2024-01-31T13:00:00.5+01:00"\n', "utf-8-sig"),
        ('# columns: time, id\nid,time\n# dropped, "bad\n007,2024-01-31T12:00:00.5\n#008,2024-01-31T13:00\n', "utf-8"),
        ("sep=;\nid;Date;Time\n007;31.01.2024;12:00:00,5\n", "utf-8"),
        ("id,time\n007,1/31/2024 12:00:00.5 PM\nid,time\n007,01/31/2024 12:00:00.500\n", "utf-8"),
        ("id,origin time\n007,31/01/2024 12:00:00.5\n", "utf-8"),
        ('id,time\n007,"Wed, 31 January 2024 12:00:00.5 GMT"\n', "utf-8"),
        ('id,time\n007,"Jan 31, 2024, 1:00:00.5 pm +01:00"\n', "utf-8"),
        ("id,time\n007,2024-031T12:00:00.5\n", "utf-8"),
        ("id,time\n007,20240131120000.5\n", "utf-8"),
        ("id;time\n007;1706702400,5\n", "utf-8"),
        ("id,timestamp\n007,1706702400500\n", "utf-8"),
        ("Evid,Epoch(UTC),Time UTC\n007,1706702400.50,2024/01/31 12:00:00\n", "utf-8"),
        ("Year, Month, Day, Hour, Minute, Seconds, ID\n2024, 01, 31, 12, 0, 00.5, 007\n", "utf-8"),
        ("  id   time\n 007   2024-01-31T12:00:00.5\n", "utf-8"),
        ("#EventID | Time | Depth/km\n007|2024-01-31T12:00:00.5|3\n", "utf-8"),
    ],
)
def test_csv_as_people_save_it(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding) == [Event("007", AT)]


def test_an_event_without_an_id_is_named_by_its_time(tmp_path):
    assert read(tmp_path, "time\n2024-01-31T12:00:00.5\n") == [Event("20240131T120000.500000000Z", AT)]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "iso-8859-1", "gbk"])
def test_quakeml_gives_the_preferred_origin_and_each_stations_earliest_pick(tmp_path, encoding):
    (event,) = read(tmp_path, QUAKEML.format(encoding=encoding), encoding)
    assert (event.id, event.time_ns) == ("séisme", AT)
    arrivals = [event.arrival_ns(channel) for channel in ("XX.A..HHE", "YY.B.00.HHZ", "YY.A..HHZ")]
    assert arrivals == [AT + 2 * 10**9, AT + 3 * 10**9, None]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "id,time\na,2024-01-31T12:00\nb,01/02/2024 12:00\n",
            "line 3: '01/02/2024 12:00' is ambiguous: the day or the month",
        ),
        ("id,time\na,31/01/24 12:00\n", "line 2: .* is ambiguous: its year has two digits"),
        ("id,time\na,45322.5\n", "line 2: '45322.5' is ambiguous: it may count seconds or days"),
        ("id,time\na,1.71E+09\n", "line 2: .* has lost its seconds"),
        ("id,time\na,2024-02-30 12:00\n", "line 2: '2024-02-30 12:00' is not a time: day .*range"),
        ("id,time\na,2024-01-31\n", "line 2: '2024-01-31' has no time of day"),
        ("id,time\na,2024-01-31T12:00\na,2024-01-31T13:00\n", "line 3: the id 'a' is already used at line 2"),
        ("id,time\na,2024-01-31T12:00:00,5\n", "line 2: 3 fields under a header of 2"),
        ("id,time\n\u2019n\u2022k,2024-01-31T12:00\n", "line 2: .* is not UTF-8, and its code page is unknown"),
        ('id,time,note\na,2024-01-31T12:00,"open\nb,2024-01-31T13:00,\n', "line 2: a quote opens here"),
        ("id,when\n", "'time' column; its first line is 'id,when'"),
        ("id,time\n", "holds no event"),
        ("<a>\n<b></a>", "not valid XML: mismatched tag: line 2"),
        ("<html/>", "neither QuakeML nor SeisComP XML: its root element is <html>"),
        (QUAKEML.format(encoding="cp1252").replace("2024-01-31T12:00:00.5Z", "noon"), "event 1 .*origin time"),
    ],
)
def test_errors_name_the_place_and_the_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=f"catalog: .*{message}"):
        read(tmp_path, text, "cp1252")


@pytest.mark.parametrize(
    ("text", "place"),
    [
        ("time,latitude,longitude,depth,mag\n{},46.2,-122.125,1.5,-0.3", Place("geographic", 46.2, -122.125, 1.5)),
        ("Time;Lat;Lon;Depth (m);ML\n{};46,2 N;122,125 W;1.500;\u22120,3", Place("geographic", 46.2, -122.125, 1.5)),
        ("time,lat,lon,depth,mag\n{},46.2,-122.125,NaN,-0.3", Place("geographic", 46.2, -122.125, None)),
        ('time,x_mm,y_mm,z_mm,magnitude\n{},"1,200.5",2,-3,-.3', Place("mm", 1200.5, 2, -3)),
        ("time,lat,lon,mag\n{},,,-0.3", None),
    ],
)
def test_locations_and_magnitudes(tmp_path, text, place):
    (event,) = read(tmp_path, text.format("2024-01-31T12:00"))
    assert (event.place, event.magnitude) == (place, -0.3)


def test_an_unreadable_location_costs_only_itself(tmp_path, caplog):
    (event,) = read(tmp_path, "id,time,lat,lon,mag\nséisme,2024-01-31T12:00:00.5,-122.2,46.2,<1\n", "cp1252")
    assert event == Event("séisme", AT)
    assert all(said in caplog.text for said in ("is not a latitude", "'<1' is not a number", "read as Windows-1252"))


def test_one_date_tells_the_order_for_all(tmp_path):
    for first, expected in (("13/02/2024", "2024-02-01"), ("02/13/2024", "2024-01-02")):
        assert read(tmp_path, f"time\n01/02/2024 00:00\n{first} 00:00\n")[0].time_ns == parse_time(expected)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("form", ["QUAKEML", "SC3ML", "NORDIC", "ZMAP", "CSV", "EVENTTXT"])
def test_the_formats_that_obspy_writes(tmp_path, form):
    if form not in ENTRY_POINTS["event_write"]:
        pytest.skip(f"this ObsPy cannot write {form}")
    catalog = obspy.read_events()
    catalog.write(str(tmp_path / "catalog"), form)
    events = read_catalog(tmp_path / "catalog")
    assert events == read_catalog(tmp_path / "catalog")  # The ids must be equal too, although some formats store none.
    for event, known in zip(events, catalog, strict=True):
        origin = known.origins[0]
        assert abs(event.time_ns - origin.time.ns) < 10**6
        assert event.place == Place("geographic", origin.latitude, origin.longitude, origin.depth / 1000)
        assert event.magnitude == known.magnitudes[0].mag


@needs_recordings
def test_every_sample_catalogue():
    read = {path.name: read_catalog(path) for path in (DATA / "formats/catalogues").iterdir()}
    assert all(event.place and event.magnitude is not None for events in read.values() for event in events)
    assert read["pnsn.csv"][0] == Event(
        "10627613", 1_095_983_010_790_000_000, {}, {}, Place("geographic", 46.2005, -122.1865, 2.1), -1.3
    )
    assert (read["external.csv"][0].id, read["external.csv"][0].time_ns) == (
        "2023abcde",
        parse_time("2023-05-06T19:55:01.3"),
    )


SPELLINGS = [
    format_time,
    lambda ns: format_time(ns).replace("T", " ").replace(".", ","),
    lambda ns: f"{ns // 10**9}.{ns % 10**9:09}",
]


@given(
    events=st.dictionaries(
        st.from_regex(r"[a-zé]([a-zé ,;\"]{0,6}[a-z])?", fullmatch=True), st.integers(10**17, 4 * 10**18), min_size=1
    ),
    separator=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", "Events of 2024\n", "# a comment\n\n"]),
    spell=st.sampled_from(SPELLINGS),
)
def test_any_way_of_saving_gives_the_same_events(tmp_path, events, separator, encoding, newline, title, spell):
    csv.writer(text := io.StringIO(), delimiter=separator, lineterminator="\n").writerows(
        [("Event ID", "TIME"), *((name, spell(time_ns)) for name, time_ns in events.items())]
    )
    assert read(tmp_path, (title + text.getvalue()).replace("\n", newline), encoding) == [
        Event(*pair) for pair in events.items()
    ]


@given(
    st.lists(st.sampled_from([*'0129-/.,;:"# \nTe', "2024", "31", "12:00", "2024-01-31", " pm", "Jan", "nan", "\xe9"]))
)
def test_any_text_gives_events_or_a_message(tmp_path, parts):
    for header in ("id,time,lat,lon,mag\n", "year,month,day,hour,min,sec\n", "date;time;epoch\n"):
        with suppress(InputError):
            assert all(abs(event.time_ns) < 2**63 for event in read(tmp_path, header + "".join(parts), "cp1252"))


@pytest.mark.parametrize(
    ("rows", "place"),
    [
        (",UTC,deg,deg,km\na,{},46.2,7.3,1.5", Place("geographic", 46.2, 7.3, 1.5)),
        ("a,{},46.2 deg,7.3deg,1.5 km", Place("geographic", 46.2, 7.3, 1.5)),
        ("a,{},\uff14\uff16\uff0e\uff12,7.3,1.5", Place("geographic", 46.2, 7.3, 1.5)),
        ("a,{},46.2,7.3,1500 m", None),
    ],
    ids=["a row of units", "units in cells", "full-width digits", "another unit"],
)
def test_units_and_digits_as_people_type_them(tmp_path, rows, place):
    (tmp_path / "events.csv").write_text("id,time,lat,lon,depth_km\n" + rows.format(format_time(AT)), "utf-8")
    assert [(event.time_ns, event.place) for event in read_catalog(tmp_path / "events.csv")] == [(AT, place)]


@pytest.mark.parametrize(
    "text",
    [
        "time,time_utc,lat,lon,depth,mag\n2024-01-31 04:00,2024-01-31 12:00,46,7,1.5,2",
        "Date,Time,Date (UTC),Time (UTC),lat,lon,depth,mag\n2024-02-01,01:00,2024-01-31,12:00,46,7,1.5,2",
        "time,lat,lon,depth,mag\nUTC,deg,deg,m,\n2024-01-31 12:00,46,7,1500,2",
        "Time,Latitude (°N),Longitude (°E),Depth (km),Magnitude (ML)\n202401311200,46,7,1.5,2",
        "Our events, UTC\n\ntime,lat,lon,depth,mag\n2024-01-31 12:00,46,7,1.5,2",
        "Date,2024-05-01\ntime,zone,lat,lon,depth,mag\n2024-01-31 12:00,UTC,46,7,1.5,2",
        "Events sorted by time\ntime lat lon depth mag\n2024-01-31T12:00 46 7 1.5 2",
    ],
)
def test_the_right_header_and_columns_are_chosen(tmp_path, text):
    (tmp_path / "events.csv").write_text(text, "utf-8")
    (event,) = read_catalog(tmp_path / "events.csv")
    assert event.time_ns == parse_time("2024-01-31T12:00:00")
    assert (event.place, event.magnitude) == (Place("geographic", 46, 7, 1.5), 2)
