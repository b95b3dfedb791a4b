"""These tests open the report in a real headless browser."""

import json
import re
from dataclasses import replace

import pytest
from playwright.sync_api import expect

from detector import load_config
from detector.analysis.export.detection_files import read_jsonl
from detector.core.datatypes.spans import Coverage
from detector.core.datatypes.timebase import NS
from detector.daemon.state.store import open_store
from tests.pages.browsing import NAME, column, drawn_ncc, facts, opened, titles
from tests.support import inside, read_rows


def report(folder, *arguments):
    inside("report", *arguments, "--out", folder / "page.html")
    return (folder / "page.html").as_uri()


def embedded(folder):
    return json.loads(re.search(r'id="data">(.*?)</script>', (folder / "page.html").read_text())[1])


def write(path, detections):
    path.write_text("".join(f"{detection.to_json()}\n" for detection in detections))
    return path


def test_settings_figures_sorting_and_waveforms(browser, rig, tmp_path):
    inputs = "--config", rig.config, "--templates", rig.templates, "--data", rig.present, "--stations", rig.stations
    url, found, config = report(tmp_path, rig.found, *inputs), list(read_jsonl(rig.found)), load_config(rig.config)
    best = max(range(len(found)), key=lambda number: found[number].ncc)
    with opened(browser, url) as page:
        shown = "Detections over time|Families|Magnitudes|Data coverage|Frequency and magnitude|Correlation|Map"
        assert titles(page) == [*shown.split("|"), "Detections"]
        assert facts(page, "settings")["Threshold"] == f"ncc {config.detection.threshold:g}"
        assert "Relocated" not in facts(page, "summary")
        assert "located" not in page.text_content("#map")
        assert page.locator("#map .stations").first.locator("path").count() == len(read_rows(rig.stations))
        assert re.fullmatch(r"\d+ mm", page.locator("#map .scale text").first.text_content())
        assert column(page, "detections", "Template") == [detection.template for detection in found[:50]]
        for _ in range(2):
            page.get_by_role("button", name="ncc").click()
        highest = sorted(detection.ncc for detection in found)[::-1][:50]
        assert [float(cell) for cell in column(page, "detections", "ncc")] == pytest.approx(highest, abs=1e-3)

        page.locator("tr.opens").first.click()
        ranked = sorted(found[best].traces, key=lambda trace: -trace.ncc)[:9]
        assert set(page.locator(".detail .names text").all_text_contents()) == {trace.channel for trace in ranked}
        assert "P" in page.locator(".detail .phases text").all_text_contents()
        assert "Time in the window (µs)" in page.text_content(".detail")

        name = page.locator("#families .opens title").first.text_content()
        page.locator("#families .opens rect").first.click()
        total = sum(embedded(tmp_path)["families"]["rows"][0]["counts"])
        assert (page.input_value("#filter"), page.text_content("#place").split()[-1]) == (name, str(total))

        page.set_viewport_size({"width": 380, "height": 700})
        expect(page.locator("#rates svg")).to_have_attribute("width", re.compile(r"^3\d\d$"))

    # What is drawn is the detection and its template, and the marks are where the detector picks.
    waves = embedded(tmp_path)["waves"]
    for (trace, ncc, own), expected in zip(waves["own"][best], ranked, strict=True):
        window = waves["templates"][str(trace)]
        assert drawn_ncc(own, window["template"]) == pytest.approx(ncc, abs=0.03) == expected.ncc
        picks = {pick.phase: (pick.time_ns - found[best].time_ns) / NS - pick.lag for pick in expected.picks}
        for mark in window["marks"]:
            assert window["start"] + mark["at"] == pytest.approx(picks[mark["phase"]], abs=2e-9)


def test_only_relocated_events_are_called_so(rig, tmp_path):
    inside("relocate", rig.config, rig.found, "--stations", rig.stations, "--out", located := tmp_path / "moved.csv")
    rows = read_rows(located)
    rows_moved = [row for row in rows if row["relocated"] == "1" and row["template"]]
    report(tmp_path, rig.found, "--locations", located)
    data = embedded(tmp_path)
    assert 0 < data["relocated"] == len(rows_moved) < len(rows)
    assert sorted(x for x, _, _ in data["map"]["events"]) == sorted(float(row["x_mm"]) for row in rows_moved)

    report(tmp_path, rig.found, "--locations", rig.truth)
    data = embedded(tmp_path)
    assert (data["relocated"], data["catalog"]) == (None, "truth.csv")
    assert len(data["map"]["events"]) == len(read_rows(rig.truth))


def test_stations_of_another_network_are_refused(rig, tmp_path):
    names = [next(iter(row.values())) for row in read_rows(rig.stations)]
    for stations, cause in ((["NOWHERE"], "has none of the channels' stations"), (names, "are geographic")):
        lines = "".join(f"{name},46.2,7.3,0\n" for name in stations)
        (tmp_path / "s.csv").write_text(f"station,latitude,longitude,elevation_m\n{lines}")
        flags = "--stations", tmp_path / "s.csv", "--out", tmp_path / "page.html"
        assert cause in inside("report", rig.found, *flags, status=2)


def test_names_stay_text_and_a_state_folder_brings_its_coverage(browser, rig, tmp_path):
    first, second = list(read_jsonl(rig.found))[:2]
    start = first.time_ns - 100 * NS
    with open_store(tmp_path / "<b>") as store, store.transaction():
        store.add([replace(first, template=NAME), replace(second, template=NAME), replace(second, template="<script>")])
        store.searched.add(Coverage([("<i>", start, start + 240 * NS), ("B", start, start + 179_700_000_000)]))
        store.holes.add(Coverage([("B", start + 179_700_000_000, start + 240 * NS)]))
    with opened(browser, report(tmp_path, tmp_path / "<b>")) as page:
        assert (page.text_content("h1"), column(page, "detections", "Template")) == ("<b>", [NAME, NAME, "<script>"])
        assert page.text_content("#families .opens title") == NAME
        assert facts(page, "settings")["Threshold"].startswith("not known; the lowest ncc is")
        page.fill("#filter", "ALERT")
        assert column(page, "detections", "Template") == [NAME, NAME]

        assert {"<i>", "100%", "74.8%"} <= set(page.locator("#coverage svg text").all_text_contents())
        scale = "all => all.map((entry) => [entry.firstChild.style.background, entry.textContent])"
        named = dict(page.locator("#coverage .legend span").evaluate_all(scale))
        colours = page.locator("#coverage image").evaluate(
            """async (drawn) => {
                const image = Object.assign(new Image(), { src: drawn.href.baseVal });
                await image.decode();
                const pen = new OffscreenCanvas(image.width, image.height).getContext("2d");
                pen.drawImage(image, 0, 0);
                const colour = (bin) => `rgb(${pen.getImageData(bin, 1, 1, 1).data.slice(0, 3).join(", ")})`;
                return [178, 179, 180].map(colour);
            }"""
        )
        assert [named[colour] for colour in colours] == ["all", "50 to 90%", "none"]


def test_no_panel_that_means_nothing(browser, rig, tmp_path):
    with opened(browser, report(tmp_path, write(tmp_path / "none", []))) as page:
        assert (titles(page), facts(page, "summary")) == ([], {"Detections": "0"})
    bare = replace(next(read_jsonl(rig.found)), magnitude=None, location=None)
    with opened(browser, report(tmp_path, write(tmp_path / "one", [bare]))) as page:
        assert titles(page) == ["Detections over time", "Detections"]


@pytest.mark.long
def test_a_hundred_thousand_detections(browser, rig, tmp_path):
    found = [replace(detection, traces=()) for detection in read_jsonl(rig.found)]
    many = (replace(found[n % len(found)], time_ns=found[0].time_ns + n * 10**11) for n in range(100_000))
    with opened(browser, report(tmp_path, write(tmp_path / "many", many))) as page:
        page.get_by_role("button", name="Magnitude").click()
        page.click("#next")
        assert page.text_content("#place") == "51 to 100 of 100,000"
        least = [min(detection.magnitude for detection in found)] * 50
        assert [float(cell) for cell in column(page, "detections", "Magnitude")] == pytest.approx(least, abs=0.01)
        assert page.evaluate("document.querySelectorAll('*').length") < 12_000
