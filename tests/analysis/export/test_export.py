import csv
import subprocess

import pytest

from detector import Detection
from detector.analysis.export.detection_files import read_jsonl
from detector.catalog.events import read_catalog
from tests.support import T0, command, inside, wavehash

NAMES = ["plain", 'é, "quoted"', "=1+1", "-2", "@a"]
LINES = "".join(f"{Detection(time_ns=T0 + 1, template=n, ncc=0.5, hamming=3, channels=2).to_json()}\n" for n in NAMES)


def test_csv_keeps_text_as_text(tmp_path):
    (tmp_path / "in").write_text(LINES)
    wavehash("export", tmp_path / "in", "--format", "csv", "--out", tmp_path / "out")
    rows = list(csv.DictReader((tmp_path / "out").read_text().splitlines()))
    assert [row["template"] for row in rows] == ["plain", 'é, "quoted"', "'=1+1", "'-2", "'@a"]
    assert rows[0] == {
        "id": "20231114T221320.000000001Z-plain",
        "time": "2023-11-14T22:13:20.000000001Z",
        "template": "plain",
        "ncc": "0.5",
        "hamming": "3",
        "channels": "2",
        **dict.fromkeys(("sequence", "lag_mad", "amplitude_ratio", "relative_magnitude", "magnitude"), ""),
        **dict.fromkeys(("latitude", "longitude", "depth_km", "magnitude_type"), ""),
    }


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_jsonl_comes_back_whole(tmp_path, encoding):
    (tmp_path / "in").write_text(LINES + "\n", encoding, newline="\r\n")
    assert wavehash("export", tmp_path / "in", "--format", "jsonl", "--out", "/dev/stdout").stdout == LINES


def test_a_bad_line_is_named_and_nothing_is_written(tmp_path):
    (tmp_path / "in").write_text(LINES + LINES[:40])
    result = wavehash("export", tmp_path / "in", "--format", "csv", "--out", tmp_path / "out", status=2)
    assert "in: line 6: not JSON" in result.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["in"]


def test_appending_through_standard_output_keeps_what_was_there(tmp_path):
    (tmp_path / "in").write_text(LINES)
    (tmp_path / "all").write_text("old\n")
    with (tmp_path / "all").open("a") as file:
        subprocess.run(command("export", tmp_path / "in", "--format", "jsonl", "--out", "/dev/stdout"), stdout=file)
    assert (tmp_path / "all").read_text() == "old\n" + LINES


def test_measurements_come_back_whole_and_csv_is_a_catalogue(rig, tmp_path):
    inside("export", rig.found, "--format", "jsonl", "--out", tmp_path / "again")
    assert (tmp_path / "again").read_text() == rig.found.read_text()
    inside("export", rig.found, "--format", "csv", "--out", tmp_path / "out")
    expected = [(d.id, d.time_ns, d.location, d.magnitude) for d in read_jsonl(rig.found)]
    assert [(e.id, e.time_ns, e.place, e.magnitude) for e in read_catalog(tmp_path / "out")] == expected
