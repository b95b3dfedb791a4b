import obspy
import pytest

from detector import InputError
from detector.catalog.stations import read_stations
from detector.core.datatypes.place import Place

HIGH = Place("geographic", 35.5249, -117.3645, -1.67)


def read(tmp_path, text):
    (tmp_path / "stations").write_text(text)
    return read_stations(tmp_path / "stations")


@pytest.mark.parametrize(
    "text",
    [
        "station,latitude,longitude,elevation_m\nCI.CCC,35.5249,-117.3645,1670.0\n",
        "Stations\nNet;Sta;Lat;Lon;Elev\nCI;CCC;35,5249;-117,3645;1.670\n",
        "#Network | Station | Latitude | Longitude | Elevation | SiteName\nCI|CCC|35.5249|-117.3645|1670|Hill\n",
        'name,lat,lon,elevation\nCCC,35.5249,-117.3645,"1,670"\n',
        "station,lat,lon,Elevation (m asl)\nCCC,35.5249,-117.3645,1670\n",
        "station,lat,lon,altitude\n,deg,deg,km\nCCC,35.5249,-117.3645,1.67\n",
    ],
)
def test_tables(tmp_path, text):
    stations = read(tmp_path, text)
    assert (stations.of("CI.CCC..HHZ"), stations.of(".CCC..HHZ"), stations.of("CI.SRT..HHZ")) == (HIGH, HIGH, None)


def test_sensors_that_differ_in_one_code_stay_apart(tmp_path):
    stations = read(tmp_path, "network,station,location,x_m,y_m,z_m\nX,A,00,1,0,0\nX,A,10,1,0,90\nY,A,,5,0,0\n")
    places = [stations.of(channel) for channel in ("X.A.00.Z", "X.A.10.Z", "Y.A..Z")]
    assert places == [Place("m", 1, 0, 0), Place("m", 1, 0, 90), Place("m", 5, 0, 0)]
    stations = read(tmp_path, "station,location,x_m,y_m,z_m\nX.A,00,1,0,0\nX.A,10,1,0,90\n")
    assert [stations.of(channel) for channel in ("X.A.00.Z", "X.A.10.Z")] == places[:2]


def test_stationxml(tmp_path):
    obspy.read_inventory().write(str(tmp_path / "stations"), "STATIONXML")
    assert read_stations(tmp_path / "stations").of("GR.FUR..HHZ") == Place("geographic", 48.162899, 11.2752, -0.565)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("station,x,y,z\nA,1,2,3\n", "neither StationXML nor a table with the columns"),
        ("station,lat,lon\nA,1,\n", "line 2: a station needs its name and its coordinates"),
        ('station,x_m,y_m\nA,"1,234",5\n', "line 2: '1,234' is ambiguous"),
    ],
)
def test_errors(tmp_path, text, message):
    with pytest.raises(InputError, match=f"stations: {message}"):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("line", "down"),
    [
        ("CICCC  35.524900 -117.364500", 0),
        ("CCC\t35.5249\t-117.3645\t1670", -1.67),
        ("CCC 35.5249 -117.3645 -999", 0),
        ("CCC 35.5249 -117.3645 1670.0 2", -1.67),
        ("CI CCC 35.5249 -117.3645 1670.0", -1.67),
        ("CI CCC   HHZ   35.52490 -117.36450 1670.0 0.00 0.00", -1.67),
    ],
)
def test_the_lists_of_hypodd_and_growclust(tmp_path, line, down):
    stations = read(tmp_path, f"* a comment\n{line}\nFAR 36.0 -118.0\n\n")
    assert stations.of("CI.CCC..HHZ") == Place("geographic", 35.5249, -117.3645, down)
    with pytest.raises(InputError, match=r"stations: line 2: .* is not a station, a latitude and a longitude"):
        read(tmp_path, f"{line}\nFAR -118.0 36.0\n")
