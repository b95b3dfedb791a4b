"""These tests check the reasons that `relocate` gives for leaving an event where it was."""

import numpy as np

from tests.analysis.relocation.made_up import SENSORS, repeat, with_picks, written
from tests.support import inside, read_rows


def relocated(folder, detections, stations=SENSORS):
    inputs = folder / "config", written(folder, detections, stations), "--stations", folder / "stations"
    said = inside("relocate", *inputs, "--out", folder / "out")
    return said, {row["id"]: row for row in read_rows(folder / "out")}


def test_each_event_has_its_reason_and_the_summary_counts_them(tmp_path):
    rng = np.random.default_rng(0)

    def scattered(found, seconds):
        return with_picks(found, lambda n, pick: {"lag": pick.lag + rng.normal(0, seconds)})

    good = [scattered(repeat(1000 + n, rng.normal(0, 0.05, 3)), 0.001) for n in range(20)]
    stayed = {
        "no times": repeat(10, traces=()),
        "few stations": repeat(20, stations=["AAA", "BBB", "CCC"]),
        "few times": repeat(30, phases="P"),
        "unmeasured": with_picks(repeat(40), lambda n, pick: {"ncc": None} if pick.phase == "S" else {}),
        "low correlation": repeat(50, ncc=0.4),
        "unlisted stations": repeat(60, stations=["BBB", "CCC", "DDD", "EEE"]),
        "outliers": scattered(repeat(70), 0.5),
    }
    lost = [repeat(n, template="nowhere", location=None) for n in (80, 90)]
    said, rows = relocated(tmp_path, [*stayed.values(), *lost, *good], ["AAA", "BBB", "CCC", "DDD"])
    for reason, found in stayed.items():
        assert [rows[found.id][key] for key in ("relocated", "reason", "depth_km")] == ["0", reason, "8.0"]
        assert f"\n  1 stayed ({reason}): " in said
    assert {(rows[found.id]["relocated"], rows[found.id]["reason"]) for found in good} == {("1", "")}
    assert "20 of 29 detections relocated" in said
    assert "2 left out: their templates have no hypocentre (nowhere)" in said


def test_a_stations_channels_count_once_even_without_coordinates(tmp_path):
    found = repeat(10, stations=["AAA", "BBB", "EEE"])
    more = [trace._replace(channel=trace.channel[:-1] + "N") for trace in found.traces]
    _, rows = relocated(tmp_path, [repeat(10, traces=(*found.traces, *more))], ["AAA", "BBB"])
    assert rows[found.id]["reason"] == "few stations"
