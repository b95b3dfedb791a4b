"""These tests read one event from each text format of the data centres and the relocation programs."""

import pytest

from detector.catalog.events import read_catalog
from detector.core.datatypes.place import Place
from detector.core.datatypes.timebase import NS, parse_time
from detector.core.io.errors import InputError

AT = parse_time("2024-01-31T02:03:04.5")
HOME = Place("geographic", 36.5, -121.25, 7.5)


def columns(**cells):
    """Return a line of fixed columns. Each keyword's number is the column, counted from 1, where its text starts."""
    line = ""
    for at, text in cells.items():
        line = line.ljust(int(at[1:]) - 1) + text
    return line + "\n"


SUMMARY = columns(c1="202401310203 45036 3000121 1500  750", c71="190", c137=" 612345678", c147="L210")
ISF = (
    "DATA_TYPE BULLETIN ISF2.1:short\nISC Bulletin\nEvent 612345678 Central California\n\n   Date       Time   Err\n"
    + columns(c1="2024/01/31 02:03:04.50", c37=" 36.5000 -121.2500", c72="  7.5f", c129="11")
    + " (#PRIME)\n"
    + columns(c1="2024/01/31 02:03:09", c37=" 36.0000 -121.0000", c129="12")
    + "\nYear Volume Page1 Page2 Journal\n2024      1     2     3 A journal\n\nMagnitude  Err Nsta Author      OrigID\n"
    + columns(c1="mb     3.0", c31="12")
    + columns(c1="ML     2.1", c31="11")
)
ISC_ORIGIN = "ISC      ,2024-01-31,02:03:04.50, 36.5000,-121.2500,  7.5"
ORIGINS = {
    "event.dat": ("20240131   2030450   36.5000  -121.2500   7.500  2.1  0.15  0.51  0.02  612345678\n", None),
    "hypoDD.loc": ("612345678 36.5 -121.25 7.5 215.8 -56.4 4.9 150.0 150.0 510.0 2024  1 31  2  3  4.50 2.1 1\n", None),
    "hypoDD.reloc": (
        "612345678 36.5 -121.25 7.5 -48.7**********-57.2 3.2 3.2 14.0 2024 1 31 2 3 4.500 2.1 9 8 0 0 0.01 -9 1\n",
        None,
    ),
    "evlist": ("2024  1 31  2  3  4.500  36.50000 -121.25000   7.500  2.10  0.000  0.000  0.000 612345678\n", None),
    "growclust_cat": (
        "2024 1 31 2 3 4.500 612345678 36.5 -121.25 7.5 2.10 1 1 7 3 5 1 0.00 0.01 -1.0 -1.0 -1.0 36.1 -121.1 9.0\n",
        None,
    ),
    "scedc": (
        "<HTML><BODY>\n<PRE>\n#YYY/MM/DD HH:mm:SS.ss ET GT MAG  M    LAT       LON      DEPTH Q  EVID      NPH NGRM\n"
        "2024/01/31 02:03:04.50 eq  l 2.10 l   36.500 -121.250   7.5 A 612345678 50 500\n\nNumber of events: 1\n</PRE>",
        "ML",
    ),
    "older scedc": ("2024/01/31 02:03:04.50 le 2.10 w   36.500 -121.250   7.5 A 612345678 50 500\n", "Mw"),
    "scsn": ("2024 01 31  02 03 04.50  36 30.00-121 15.00 A 2.1      7.50 50     0.15 612345678\n", None),
    "ncedc": (
        "Your search parameters are:\ncatalog=NCSS\n"
        "Date       Time             Lat       Lon  Depth   Mag Magt  Nst Gap  Clo  RMS  SRC   Event ID\n--------\n"
        "2024/01/31 02:03:04.50  36.5000 -121.2500   7.50  2.10   Md   11       4611.48 NCSN  612345678\n",
        "Md",
    ),
    "ncedc csv": (
        "<html><pre>DateTime,Latitude,Longitude,Depth,Magnitude,MagType,NbStations,EventID\n"
        "2024/01/31 02:03:04.50,36.5,-121.25,7.5,2.10,Md,10,612345678\n</pre></html>",
        "Md",
    ),
    "hypoinverse": (SUMMARY, "ML"),
    "hypo71": (columns(c1="20240131 0203  4.50 36 30.00 121 15.00   7.50 D 2.10", c84=" 612345678"), "Md"),
    "isc csv": (
        "DATA_TYPE EVENT_CATALOGUE\n  EVENTID,TYPE,AUTHOR   ,DATE ,TIME ,LAT ,LON ,DEPTH,DEPFIX,AUTHOR ,TYPE ,MAG  \n"
        f"612345678,  ke,{ISC_ORIGIN},TRUE  ,ISC      ,mb    , 2.1,NEIC     ,MS    , 2.5\n\nSTOP\nAgencies, 2024\n",
        "mb",
    ),
    "isf": (ISF + "\nSTOP\n", "ML"),
}
# Each text has P after 2 s and S after 60 s at one station, and readings at another station that must not count.
PICKED = {
    "pha": "# 2024 1 31 2 3 4.5 36.5 -121.25 7.5 2.1 0 0 0 7\nABC 2.0 -1.0 P\nABC 1.0 0.0 P\nABC 60 0.5 S\nX 3 0 P\n",
    "stp": (
        "7 eq l 2024/01/31,02:03:04.500 36.5 -121.25 7.5 2.10 l 1.0\n"
        "CI ABC HHZ -- 36.0 -117.7 1135.0 P d. i 1.0 9.77 2.000\nCI ABC HHE -- 36.0 -117.7 11.0 S .. e 0.5 9.77 60.0\n"
        "CI X HHZ -- 36.0 -117.7 1135.0 P .. e 0.0 9.77 3.000\n"
    ),
    "archive": (
        f"{SUMMARY}$1\nABC  NC  HHZ IPU0202401310203  650\nABC  NC  HHE    4202401310203    0   0  0 6450ES 2\n"
        "X    NC  HHZ  P 4202401310203  750   0  0-9999\nX    BK  HLN    0202401310203    0   0  0 6000\n"
        + columns(c63="7")
    ),
    "isf": (
        f"{ISF}\nSta     Dist  EvAz Phase        Time      TRes\n"
        + columns(c1="ABC", c20="Pg", c29="02:03:06.5")
        + columns(c1="ABC", c20="Sn", c29="02:04:04.500")
        + columns(c1="X", c20="IAML", c29="02:03:08")
        + columns(c1="X", c20="P")
    ),
    "isc arrivals": (
        "EVENTID,REPORTER,STA,NET,LAT,LON,ISCPHASE,REPPHASE,DATE,TIME,AUTHOR,DATE,TIME,LAT,LON,DEPTH,AUTHOR,TYPE,MAG\n"
        f"7,ISC,ABC,NC, 1.0,2.0,Pn,P,2024-01-31,02:03:06.50,{ISC_ORIGIN},ISC,mb,2.1\n"
        f"7,ISC,ABC,NC  1.0,2.0,,S,2024-01-31,02:04:04.50,{ISC_ORIGIN},ISC,mb,2.1\n"
        f"7,ISC,X,NC,1.0,2.0,AMB,AMB,2024-01-31,02:03:08.00,{ISC_ORIGIN},ISC,mb,2.1\n"
    ),
}


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "catalog").write_bytes(text.encode(encoding))
    return read_catalog(tmp_path / "catalog")


@pytest.mark.parametrize(("newline", "encoding"), [("\n", "utf-8"), ("\r\n", "utf-16")])
@pytest.mark.parametrize("form", ORIGINS)
def test_origins(tmp_path, caplog, form, newline, encoding):
    text, kind = ORIGINS[form]
    (event,) = read(tmp_path, text.replace("\n", newline), encoding)
    assert (event.id, event.time_ns, event.place) == ("612345678", AT, HOME)
    assert (event.magnitude, event.magnitude_type, caplog.text) == (2.1, kind, "")


@pytest.mark.parametrize("form", PICKED)
def test_picks(tmp_path, form):
    (event,) = read(tmp_path, PICKED[form])
    assert (event.time_ns, event.place, event.magnitude) == (AT, HOME, 2.1)
    assert [(station, at_ns) for (_, station), at_ns in event.picks_ns.items()] == [("ABC", AT + 2 * NS)]
    assert [event.pick_ns(".ABC..HHZ", phase) for phase in "PS"] == [AT + 2 * NS, AT + 60 * NS]


def test_a_bulletins_pick_after_midnight(tmp_path):
    text = PICKED["isf"].replace("02:03:", "23:59:").replace("02:04:", "00:00:")
    (event,) = read(tmp_path, text)
    assert event.pick_ns(".ABC..HHZ", "S") == parse_time("2024-02-01T00:00:04.5")


@pytest.mark.parametrize("form", ["event.dat", "hypoDD.reloc", "evlist", "older scedc", "hypoinverse"])
@pytest.mark.parametrize("line", [1, 3])
def test_a_damaged_line_is_named(tmp_path, form, line):
    rows = [ORIGINS[form][0].replace("612345678", f"61234567{number}") for number in range(3)]
    rows[line - 1] = rows[line - 1][:13] + " x\n"
    with pytest.raises(InputError, match=rf"catalog: line {line}: .* does not fit"):
        read(tmp_path, "".join(rows))


@pytest.mark.parametrize(
    "row", ["2024 1 31 2 3 4.5 36.5 -121.25 7.5\n", "2024\t1\t31\t2\t3\t4.5\t36.5\t-121.25\t7\t2\n"]
)
def test_other_rows_of_numbers_are_not_scardec_or_zmap(tmp_path, row):
    with pytest.raises(InputError, match="not a catalogue of any known format"):
        read(tmp_path, row * 3)


def test_a_relocation_replaces_the_origin_of_a_phase_file(tmp_path):
    (tmp_path / "a.pha").write_text(PICKED["pha"].replace(" 7\n", " 612345678\n").replace("4.5 36.5", "4.0 36.0"))
    (tmp_path / "b.reloc").write_text(ORIGINS["hypoDD.reloc"][0])
    (event,) = read_catalog(tmp_path / "a.pha", tmp_path / "b.reloc")
    assert (event.time_ns, event.place, event.picks_ns) == (AT, HOME, {("", "ABC"): AT + 3 * NS // 2})


def test_zeros_that_stand_for_no_magnitude(tmp_path):
    for text in (ORIGINS["evlist"][0].replace("2.10", "0.00"), ORIGINS["older scedc"][0].replace("2.10 w", "0.00 n")):
        assert read(tmp_path, text)[0].magnitude is None
