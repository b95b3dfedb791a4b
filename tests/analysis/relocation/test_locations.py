"""These tests export detections together with their relocated origins."""

import numpy as np
import obspy
import pytest
from obspy.io.quakeml.core import _validate

from detector.analysis.export.detection_files import read_jsonl
from detector.catalog.events import read_catalog
from detector.core.datatypes.timebase import format_time
from tests.analysis.relocation.made_up import HYPOCENTRE, PLANE, itself, repeat, written
from tests.support import MS, inside, read_rows

FOUND = [itself(), repeat(60), repeat(120, stations=["AAA"]), repeat(180, template="=other", location=None)]
HEADER = "id,time,latitude,longitude,depth_km\n"


def export(folder, form, locations, status=0):
    inputs = folder / "found", "--locations", locations
    return inside("export", *inputs, "--format", form, "--out", folder / "out", status=status)


@pytest.fixture
def located(tmp_path):
    inputs = tmp_path / "config", written(tmp_path, FOUND), "--stations", tmp_path / "stations"
    inside("relocate", *inputs, "--out", tmp_path / "located")
    return tmp_path / "located"


def test_quakeml_prefers_the_relocated_origin_and_keeps_the_templates(tmp_path, located):
    assert "4 detections in" in (said := export(tmp_path, "quakeml", located))
    assert "2 of them relocated" in said
    assert _validate(str(tmp_path / "out"), verbose=True)
    catalog, row = obspy.read_events(tmp_path / "out"), read_rows(located)[1]
    assert [len(event.origins) for event in catalog] == [2, 2, 1, 0]
    new, old = catalog[1].origins
    assert catalog[1].preferred_origin_id == catalog[1].preferred_magnitude().origin_id == new.resource_id
    assert (new.latitude, new.longitude) == (float(row["latitude"]), float(row["longitude"]))
    assert abs(new.time - obspy.UTCDateTime(row["time"])) < 1e-6
    assert (new.quality.standard_error, new.epicenter_fixed) == (float(row["residual_s"]), None)
    assert (old.time.ns, old.latitude, old.longitude, old.depth) == (FOUND[1].time_ns, 35, -117, 8000)
    assert [a.pick_id for a in new.arrivals] == [a.pick_id for a in old.arrivals] != []


def test_csv_is_the_relocated_catalogue(tmp_path, located):
    export(tmp_path, "csv", located)
    rows, events = read_rows(tmp_path / "out"), read_catalog(tmp_path / "out")
    assert [(e.time_ns, e.place) for e in events[:3]] == [(e.time_ns, e.place) for e in read_catalog(located)]
    np.testing.assert_allclose(PLANE.km([events[1].place])[0] - HYPOCENTRE, [0.05, 0, 0], atol=0.002)
    assert [(row["id"], row["detection_time"]) for row in rows] == [(d.id, format_time(d.time_ns)) for d in FOUND]
    assert [row["relocated"] for row in rows] == ["1", "1", "0", "0"]
    assert [row["template_longitude"] for row in rows] == ["-117.0"] * 3 + [""]
    assert {row["magnitude_type"] for row in rows + read_rows(located)} == {"ML"}


def test_a_specimens_places(rig, tmp_path):
    found = list(read_jsonl(rig.found))[:2]
    written(tmp_path, found)
    (tmp_path / "located").write_text(f"id,time,x_mm,y_mm,z_mm\n{found[1].id},{format_time(found[1].time_ns)},1,2,3\n")
    export(tmp_path, "csv", tmp_path / "located")
    assert [float(row["z_mm"]) for row in read_rows(tmp_path / "out")] == [found[0].location.down, 3]
    export(tmp_path, "quakeml", tmp_path / "located")
    assert '"x_mm": 1.0, "y_mm": 2.0, "z_mm": 3.0' in obspy.read_events(tmp_path / "out")[1].comments[0].text


def test_numbered_events_are_matched_through_the_exports_names(tmp_path):
    inside("export", written(tmp_path, FOUND), "--format", "growclust", "--out", tmp_path / "run")
    moved, stayed = (format_time(FOUND[1].time_ns + 20 * MS), format_time(FOUND[2].time_ns))
    for folder in (tmp_path, tmp_path / "run"):
        (folder / "result").write_text(f"{HEADER}2,{moved},35.001,-117,8.1\n3,{stayed},35,-117.00001,8\n")
    assert "needs the export's names.csv" in export(tmp_path, "csv", tmp_path / "result", status=2)
    export(tmp_path, "csv", tmp_path / "run/result")
    rows = [(row["relocated"], row["depth_km"]) for row in read_rows(tmp_path / "out")]
    assert rows == [("0", "8.0"), ("1", "8.1"), ("0", "8.0"), ("0", "")]


@pytest.mark.parametrize(
    ("form", "text", "cause"),
    [
        ("quakeml", HEADER + "other,{time},1,2,3", "has none of the detections"),
        ("csv", HEADER + "{id},2019-01-01T00:00:00Z,1,2,3", "not made from these detections"),
        ("csv", "id,time,x_m,y_m,z_m\n{id},{time},1,2,3", "its coordinates are m, and the detections' geographic"),
        ("csv", "id,time\n{id},{time}", "no event has a location"),
        ("hypodd", HEADER + "{id},{time},1,2,3", "serves only the formats csv and quakeml"),
    ],
)
def test_locations_that_do_not_fit_are_refused(tmp_path, form, text, cause):
    written(tmp_path, FOUND)
    (tmp_path / "located").write_text(text.format(**FOUND[1].to_dict()))
    assert cause in export(tmp_path, form, tmp_path / "located", status=2)
    assert not (tmp_path / "out").exists()
