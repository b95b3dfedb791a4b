import pytest

from detector.catalog.event import Event
from detector.catalog.station_names import matched_to, station_of
from detector.catalog.stations import read_stations
from detector.core.datatypes.place import Place

CHANNELS = ["NZ.WEL..HHZ", "NZ.WEL..HHN", "NZ.007.10.EHZ", "NZ.TWIN..HHZ", "AU.TWIN..HHZ"]


def matched(*names):
    picks = {station_of(name): number for number, name in enumerate(names)}
    (event,) = matched_to([Event("a", 0, picks, {"P": picks})], CHANNELS, "events")
    assert event.phases_ns == {"P": event.picks_ns}
    return event.picks_ns


@pytest.mark.parametrize(
    "name", ["NZWEL", "nz.wel", "wel", "NZ_WEL", "NZ-WEL", "WEL.NZ", "IU.WEL", "NZ_WEL_10_HHZ", "WEL.HHZ"]
)
def test_another_spelling_is_matched_with_a_warning(name, caplog, tmp_path):
    assert matched(name) == {("NZ", "WEL"): 0}
    assert f"took {name} as NZ.WEL" in caplog.text
    (tmp_path / "stations").write_text(f"station,lat,lon,elevation\n{name},-41,174,100\nNZ.FAR,-42,173,0\n")
    assert read_stations(tmp_path / "stations").of("NZ.WEL..HHZ") == Place("geographic", -41, 174, -0.1)
    assert f"took {name} as the data's NZ.WEL" in caplog.text


def test_a_missing_network_or_station_needs_no_warning(caplog):
    assert matched("WEL", "NZ.WEL", "NZ.FAR", "AU.TWIN") == {("NZ", "WEL"): 0, ("NZ", "FAR"): 2, ("AU", "TWIN"): 3}
    assert not caplog.text


def test_a_number_that_lost_its_zeros():
    assert matched("7") == {("NZ", "007"): 0}


@pytest.mark.parametrize("names", [["IU.TWIN"], ["IU.WEL", "NZ.WEL"], ["IU.WEL", "II.WEL"]])
def test_an_ambiguous_name_stays(names, caplog):
    assert list(matched(*names)) == [station_of(name) for name in names]
    assert f"not clear whether {names[0]} is" in caplog.text
