import io
import tarfile

import numpy as np
import obspy
import pytest
import scipy.signal
from obspy.core import event as qml

from detector import load_config, load_library
from detector.library.imported import _to_causal
from detector.library.tribe import Processing
from detector.place import Place
from detector.timebase import format_time
from tests.support import DATA, inside, needs_recordings, read_lines

PARAMETERS = (
    "name: {}, lowcut: 2.0, highcut: 15.0, samp_rate: 100.0, filt_order: {}, process_length: 60, prepick: 0.5, \n"
)


def archive(path, files, *links):
    with tarfile.open(path, "w:gz") as tar:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            tar.addfile(member, io.BytesIO(content))
        for link in links:
            tar.addfile(link)
    return path


def written(thing, form):
    thing.write(file := io.BytesIO(), form)
    return file.getvalue()


def tribe_files(story, order=4):
    """As EQcorrscan makes them: filtered forwards and backwards, and cut ahead of the picks."""
    stream, files, catalog = obspy.Stream(), {}, obspy.Catalog()
    for packet in story.past:
        header = dict(zip(("network", "station", "location", "channel"), packet.channel.split("."), strict=True))
        stream += obspy.Trace(
            packet.samples * 1.0, header | {"starttime": obspy.UTCDateTime(ns=packet.start_ns), "delta": 0.01}
        )
    stream.filter("bandpass", freqmin=2, freqmax=15, corners=order, zerophase=True)
    for event in story.catalog:
        starts = [obspy.UTCDateTime(ns=pick_ns) - 0.5 for pick_ns in event.picks_ns.values()]
        cut = obspy.Stream([trace.slice(start, start + 3.99) for trace, start in zip(stream, starts, strict=True)])
        files[f"tribe/{event.id}.ms"] = written(cut, "MSEED")
        origin = qml.Origin(time=obspy.UTCDateTime(ns=event.time_ns), latitude=1, longitude=2, depth=3000)
        catalog.append(qml.Event(origins=[origin], comments=[qml.Comment(text=f"eqcorrscan_template_{event.id}")]))
    lines = "".join(PARAMETERS.format(event.id, order) for event in story.catalog)
    return files | {"tribe/template_parameters.csv": lines.encode(), "tribe/tribe_cat.xml": written(catalog, "QUAKEML")}


def imported(tribe, folder, status=0):
    return inside(
        "templates", "import", folder / "config", "--tribe", tribe, "--out", folder / "library", status=status
    )


@pytest.mark.parametrize("order", [4, 3])
def test_an_imported_template_finds_its_own_event(story, site, tmp_path, order):
    imported(archive(tmp_path / "tribe.tgz", tribe_files(story, order)), tmp_path)
    config = load_config(tmp_path / "config")
    assert (config.band, config.template.before, config.template_samples) == ((2, 15), 0.5, 400)
    assert load_library(tmp_path / "library").place_of(0) == Place("geographic", 1, 2, 3)
    inside(
        "replay",
        tmp_path / "config",
        "--templates",
        tmp_path / "library",
        "--data",
        site.past,
        "--out",
        tmp_path / "out",
    )
    found = read_lines(tmp_path / "out")
    assert [(line["template"], line["time"]) for line in found] == [
        (e.id, format_time(e.time_ns)) for e in story.catalog
    ]
    assert min(line["ncc"] for line in found) >= 0.99
    np.testing.assert_allclose([line["amplitude_ratio"] for line in found], 1, atol=0.1)


def test_nothing_in_it_is_written_anywhere(story, tmp_path):
    (folder := tmp_path / "deep" / "work").mkdir(parents=True)
    files = {name.replace("tribe/", "../../"): content for name, content in tribe_files(story).items()}
    link = tarfile.TarInfo("ev01.ms")
    link.type, link.linkname = tarfile.SYMTYPE, str(folder / "t.tgz")
    assert "10 of 10 templates" in imported(
        archive(folder / "t.tgz", files | {str(tmp_path / "x.ms"): b"x"}, link), folder
    )
    assert sorted(path.name for path in tmp_path.rglob("*") if not path.is_dir()) == ["config", "library", "t.tgz"]


def test_what_does_not_fit_is_named(story, site, tmp_path):
    files = tribe_files(story)
    assert "not an EQcorrscan Tribe" in imported(site.config, tmp_path, 2)
    bad = {"template_parameters.csv": b"name: a, lowcut: 1\n"}
    assert "template_parameters.csv: line 1: 'prepick' is missing" in imported(
        archive(tmp_path / "t", bad), tmp_path, 2
    )
    del files["tribe/ev02.ms"]
    assert "ev02.ms: left out: the archive lacks it" in imported(archive(tmp_path / "t", files), tmp_path)
    (tmp_path / "config").write_text(site.config.read_text().replace("rate: 100", "rate: 50"))
    assert "it is at 100 Hz, and sampling_rate is 50" in imported(tmp_path / "t", tmp_path, 2)


@needs_recordings
@pytest.mark.parametrize(("name", "count"), [("test_tribe", 7), ("test_party", 4), ("lag_calc_test_party", 10)])
def test_eqcorrscans_own_archives(tmp_path, name, count):
    assert f"{count} of {count} templates" in imported(DATA / f"formats/eqcorrscan/{name}.tgz", tmp_path)
    assert np.isfinite(load_library(tmp_path / "library").place).all()


def test_a_trace_that_is_cut_off_at_its_loudest_is_restored():
    sections = scipy.signal.butter(4, [2, 8], "bandpass", fs=100, output="sos")
    motion = np.random.default_rng(0).normal(size=(20, 3000)) * np.where(np.arange(3000) < 1170, 1, 10)
    causal = scipy.signal.sosfilt(sections, motion)
    theirs = scipy.signal.sosfilt(sections, causal[:, ::-1])[:, ::-1]
    restored = theirs[:, 1000:1200] @ _to_causal(Processing(100, 2, 8, 4), (2, 8), 200).T
    assert np.diag(np.corrcoef(restored, causal[:, 1000:1200]), 20).mean() >= 0.98
