"""The manual's pictures, and what a strict build of the site does not check."""

import re

import matplotlib
import pytest
from markdown.extensions.toc import slugify
from PIL import Image

from tests.support import ROOT
from tools.manual import benchmark, cascade, detection, method
from tools.manual.example import example


@pytest.fixture(autouse=True)
def _keep_the_pictures_style_from_other_tests():
    with matplotlib.rc_context():
        yield


def test_the_readmes_links_lead_somewhere():
    links = re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", (ROOT / "README.md").read_text())
    assert len(links) > 20
    for name, anchor in links:
        assert (path := ROOT / (name or "README.md")).is_file()
        assert not anchor or anchor in [slugify(title, "-") for title in re.findall(r"(?m)^#+ (.*)", path.read_text())]


def test_the_pictures_show_the_three_planted_events(tmp_path):
    start = example().filtered[0].stats.starttime
    assert [round(one.time - start, 1) for one in example().detections] == [5, 22, 39]
    for picture in (method, detection):
        with Image.open(path := picture.draw(tmp_path)) as image:
            assert len(image.getcolors()) > 20
        assert path.stat().st_size < 150_000
    assert "Coherent pass" in cascade.draw(tmp_path).read_text()


def test_the_benchmarks_picture_has_the_figures_of_the_first_table(tmp_path, monkeypatch):
    assert "times faster" in benchmark.draw(tmp_path).read_text()
    (page := tmp_path / "page.md").write_text(
        "Text.\n\n| Workload | Templates | Events | EQcorrscan | wavehash | Ratio |\n|---|---|---|---|---|---|\n"
        "| The [`rig`](simulator.md) | 70 | 3 | 1,230 s | 4.1 s | 300 |\n\n| Other |\n|---|\n| table |\n"
    )
    monkeypatch.setattr(benchmark, "_PAGE", page)
    texts = re.findall(r"<!-- (.*) -->", benchmark.draw(tmp_path).read_text())
    assert {"The rig", "(70 templates)", "1,230 s", "4.1 s,  300 times faster"} <= set(texts)
