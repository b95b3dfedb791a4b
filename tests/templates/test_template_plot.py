"""These tests run the command `templates plot`."""

import re
from dataclasses import replace

import numpy as np
from matplotlib.image import imread

from detector import load_library
from detector.templates.storage import save_library
from tests.support import inside


def test_the_record_is_drawn_around_the_windows(site, tmp_path):
    for name, data in ("bare.png", ()), ("full.png", ("--data", site.past)):
        inside("templates", "plot", site.templates, "ev02", *data, "--out", tmp_path / name)
    bare, full = (imread(tmp_path / name)[..., :3] for name in ("bare.png", "full.png"))
    greys = [((np.ptp(image, axis=2) < 0.01) & (abs(image[..., 0] - 0.75) < 0.12)).sum() for image in (bare, full)]
    assert greys[1] > 2 * greys[0]


def test_arrivals_are_told_apart_and_names_stay_text(rig, tmp_path):
    library = load_library(rig.templates)
    picked = library.picked.copy()
    picked[0, 0] = True
    with (tmp_path / "l").open("wb") as file:
        save_library(replace(library, ids=["$\\bad{ <b>$", *library.ids[1:]], picked=picked), file)
    for name, has_picks in ("$\\bad{ <b>$", True), (library.ids[1], False):
        inside("templates", "plot", tmp_path / "l", name, "--out", tmp_path / "a.svg")
        text = (tmp_path / "a.svg").read_text()
        assert ("picked arrival" in text) == has_picks
        assert all(words in text for words in ("predicted arrival", "in µs", "LB.A01..FHZ"))
        assert "<b>" not in text


def test_a_pdf_has_a_page_for_each(site, tmp_path):
    inside("templates", "plot", site.templates, "ev01", "ev03", "--out", tmp_path / "a.PDF")
    assert len(re.findall(rb"/Type /Page\b", (tmp_path / "a.PDF").read_bytes())) == 2


def test_what_cannot_be_drawn(site, rig, tmp_path):
    def refused(*arguments, out="a.png"):
        return inside("templates", "plot", *arguments, "--out", tmp_path / out, status=2)

    assert "no template named ev99" in refused(site.templates, "ev99")
    assert "should end in .png" in refused(site.templates, out="a.doc")
    assert "name some, or a .pdf" in refused(rig.templates)
    assert "lacks 1 of the 1 templates" in refused(site.templates, "ev01", "--data", site.present)
    assert not list(tmp_path.iterdir())
