import io
import shutil
from dataclasses import replace

import numpy as np

from detector import load_library
from detector.core.datatypes.timebase import format_time
from detector.templates.edit import joined, without
from detector.templates.storage import save_library
from tests.support import ROOT, detect, inside, make_config, make_library, split


def test_adding_a_grown_catalogue_gives_the_library_of_all_of_it(site, tmp_path):
    (tmp_path / "half.csv").write_text("".join(site.catalog.read_text().splitlines(keepends=True)[:5]))
    for name, catalog in (("grown", tmp_path / "half.csv"), ("whole", site.catalog)):
        inside("templates", "build", site.config, "--catalog", catalog, "--data", site.past, "--out", tmp_path / name)
    first_calibration = load_library(tmp_path / "grown").calibration
    (tmp_path / "grown").chmod(0o640)
    arguments = "templates", "add", site.config, "--templates", tmp_path / "grown", "--data", site.past, "--catalog"
    assert "added 6, and now has 10" in inside(*arguments, site.catalog)
    grown, whole = load_library(tmp_path / "grown"), load_library(tmp_path / "whole")
    assert grown.calibration == first_calibration != whole.calibration
    save_library(replace(grown, calibration=whole.calibration), file := io.BytesIO())
    assert file.getvalue() == (tmp_path / "whole").read_bytes()
    assert (tmp_path / "grown").stat().st_mode & 0o777 == 0o640
    (tmp_path / "clash.csv").write_text("id,time\nev01,2024-01-01T00:01:00\n")
    assert "rename it, or remove the old one first" in inside(*arguments, tmp_path / "clash.csv", status=2)


def test_channels_come_and_go_with_their_templates(story, tmp_path):
    config = make_config(search__shortlist=1)
    old = make_library(tmp_path, config, story.past[2:], story.catalog[:5])
    new = make_library(tmp_path, config, story.past[:4], story.catalog[5:])
    both = joined(old, new)
    found = detect(config, both, split(story.past, 1000))
    assert [(d.template, d.channels, round(d.ncc, 3)) for d in found] == [
        (e.id, 3 + (n >= 5), 1) for n, e in enumerate(story.catalog)
    ]
    assert without(both, old.ids).channels == new.channels
    assert detect(config, without(both, old.ids), split(story.past, 1000)) == found[5:]


def test_removing_an_unknown_template_changes_nothing(site, tmp_path):
    library = shutil.copy(site.templates, tmp_path)
    assert "has no template named ev99" in inside("templates", "remove", library, "ev01", "ev99", status=2)
    assert len(load_library(library).ids) == 10


def test_a_catalogue_with_an_uncovered_event_can_be_added_again(site, tmp_path):
    (tmp_path / "more.csv").write_text(f"{site.catalog.read_text()}late,2030-01-01T00:00:00\n")
    inputs = "--templates", shutil.copy(site.templates, tmp_path), "--data", site.past
    said = inside("templates", "add", site.config, *inputs, "--catalog", tmp_path / "more.csv")
    assert "for late" in said
    assert "added 0" in said


def test_new_templates_join_a_stored_library_of_floats_and_leave_its_own_as_they_are(tmp_path):
    folder = ROOT / "tests/stored/v3"
    old, path = load_library(folder / "library.whlib"), shutil.copy(folder / "library.whlib", tmp_path)
    times = [format_time(time_ns) for time_ns in (int(old.event_ns[0]), int(old.event_ns[1]) + 10**9)]
    (tmp_path / "more.csv").write_text(f"id,time\nrenamed,{times[0]}\nlater,{times[1]}\n")
    inputs = "--catalog", tmp_path / "more.csv", "--data", folder / "waveforms.mseed"
    inside("templates", "add", folder / "config.yaml", "--templates", path, *inputs)
    new = load_library(path)
    assert new.ids == [*old.ids, "later"]
    np.testing.assert_array_equal(new.waveform[: len(old.waveform)], old.waveform[:])
    np.testing.assert_allclose(np.linalg.norm(new.waveform[:], axis=1), 1, atol=1e-5)
