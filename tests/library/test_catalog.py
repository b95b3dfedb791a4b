import pytest

from detector.errors import InputError
from detector.library.catalog import read_catalog
from detector.library.event import Event
from detector.timebase import parse_time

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
        ("id,time\na,2024-01-31T12:00\nb,01/02/2024 12:00\n", "line 3: '01/02/2024 12:00' is not a time"),
        ("id,time\na,2024-01-31\n", "line 2: '2024-01-31' has no time of day"),
        ("id,time\na,2024-01-31T12:00\na,2024-01-31T13:00\n", "line 3: the id 'a' is already used at line 2"),
        ("id,time\na,2024-01-31T12:00:00,5\n", "line 2: 3 fields under a header of 2"),
        ("id,time\né,2024-01-31T12:00\n", "line 2: the id .* is not UTF-8"),
        ('id,time,note\na,2024-01-31T12:00,"open\nb,2024-01-31T13:00,\n', "line 2: a quote opens here"),
        ("id,when\n", "'time' column; its first line is 'id,when'"),
        ("id,time\n", "holds no event"),
        ("<a>\n<b></a>", "not valid XML: mismatched tag: line 2"),
        ("<html/>", "not QuakeML: its root element is <html>"),
        (QUAKEML.format(encoding="cp1252").replace("2024-01-31T12:00:00.5Z", "noon"), "event 1 .*origin time"),
    ],
)
def test_errors_name_the_place_and_the_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=f"catalog: .*{message}"):
        read(tmp_path, text, "cp1252")
