import io
import tarfile

import numpy as np
import obspy
import pytest
import scipy.signal
from obspy.core import event as qml

from detector import load_config, load_library
from detector.core.datatypes.place import Place
from detector.core.datatypes.timebase import format_time
from detector.templates.eqcorrscan.imported import _to_causal
from detector.templates.eqcorrscan.tribe import Processing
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
    """Return a Tribe's files as EQcorrscan makes them: filtered at zero phase, and cut ahead of the picks."""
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


def two_phase_files(lag=3.0, *, picks=True, origin_errors=(0,)):
    """Return a Tribe's files with a P and an S window of 2 s on each of three verticals. S is listed first."""
    rng, files, catalog = np.random.default_rng(0), {}, obspy.Catalog()
    for number, error in enumerate(origin_errors):
        origin, stream = obspy.UTCDateTime(2020, 1, 1, number), obspy.Stream()
        comment = qml.Comment(text=f"eqcorrscan_template_t{number}")
        catalog.append(event := qml.Event(origins=[qml.Origin(time=origin + error)], comments=[comment]))
        for place, station in enumerate("ABC"):
            for phase, time in [("S", origin + 4 + place + lag), ("P", origin + 4 + place)][
                :: -1 if lag == 2 and place == 0 else 1
            ]:
                header = {"network": "XX", "station": station, "channel": "EHZ", "starttime": time - 0.5, "delta": 0.01}
                stream += obspy.Trace(rng.normal(size=200), header)
                where = qml.WaveformStreamID("XX", station, "", "EHZ")
                event.picks += [qml.Pick(time=time, phase_hint=phase, waveform_id=where)] * picks
        files[f"t{number}.ms"] = written(stream + stream[0], "MSEED")
    lines = "".join(PARAMETERS.format(f"t{number}", 4) for number in range(len(origin_errors)))
    return files | {"template_parameters.csv": lines.encode(), "tribe_cat.xml": written(catalog, "QUAKEML")}


def detection(kind, given, total, windows=6):
    chans = [(station, "EHZ") for station in "AABBCC"[:windows]]
    keys = f"no_chans: {windows}; chans: {chans}; threshold: {total}; threshold_type: {kind}; threshold_input: {given}"
    return f"template_name: t0; detect_time: 2020-01-01T00:00:03.500000Z; {keys}; \n".encode()


@pytest.mark.parametrize(("lag", "picks"), [(3, True), (3, False), (2, True), (0.8, True)])
def test_a_channel_keeps_both_windows(tmp_path, lag, picks):
    assert "WARNING" not in imported(archive(tmp_path / "t", two_phase_files(lag, picks=picks)), tmp_path)
    config, library = load_config(tmp_path / "config"), load_library(tmp_path / "library")
    assert config.template.phases == {"P": "Z", "S": "Z"}
    assert (config.detection.mad_multiple, config.detection.min_channels, config.detection.min_separation) == (8, 3, 2)
    assert [library.window_of(trace) for trace in (0, 1)] == [("XX.A..EHZ", "P"), ("XX.A..EHZ", "S")]
    assert library.offset.tolist() == [100 * place + delay for place in range(3) for delay in (0, 100 * lag)]


def test_a_config_without_phases_keeps_the_first_window(tmp_path):
    (tmp_path / "config").write_text(
        "{sampling_rate: 100, band: [2, 15], template: {before: 0.5, length: 2},"
        " detection: {threshold: 0.3, min_separation: 2, min_channels: 2}}"
    )
    assert "without template.phases" in imported(archive(tmp_path / "t", two_phase_files()), tmp_path)
    assert load_library(tmp_path / "library").offset.tolist() == [0, 100, 200]


def test_the_separation_covers_origin_times_that_disagree(tmp_path):
    imported(archive(tmp_path / "t", two_phase_files(origin_errors=(0, 2.5))), tmp_path)
    assert 2.5 < load_config(tmp_path / "config").detection.min_separation <= 3


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        (detection("MAD", "10.5", 2.1), (10.5, None, 3)),
        (detection("MAD", "9.", 0.9, windows=2), (9, None, 2)),
        (detection("absolute", "2.4", 2.4), (None, 0.4, 3)),
        (detection("av_chan_corr", "0.35", 2.1), (None, 0.35, 3)),
        (detection("MAD", "nan", 2.1) + b"\xff\n", (8, None, 3)),
    ],
)
def test_a_party_gives_its_threshold(tmp_path, line, expected):
    imported(archive(tmp_path / "t", two_phase_files() | {"t0_detections.csv": line}), tmp_path)
    rules = load_config(tmp_path / "config").detection
    assert (rules.mad_multiple, rules.threshold, rules.min_channels) == expected


def test_a_party_gives_the_noise_level(tmp_path):
    mads = []
    for line in (detection("MAD", 10, 2.4), detection("MAD", 10, 4.8), detection("MAD", 10, 2.4, windows=3)):
        imported(archive(tmp_path / "t", two_phase_files() | {"t0_detections.csv": line}), tmp_path)
        mads += load_library(tmp_path / "library").noise_mad.tolist()
    np.testing.assert_allclose(np.divide(mads, mads[0]), [1, 2, 2**0.5], rtol=0.01)


def test_data_gives_the_background_that_build_has(story, site, tmp_path):
    config, tribe = tmp_path / "config", archive(tmp_path / "t", tribe_files(story))
    arguments = "templates", "import", config, "--out", tmp_path / "library", "--data", site.past, "--tribe"
    inside(*arguments, tribe)
    inside("templates", "build", config, "--catalog", site.catalog, "--data", site.past, "--out", tmp_path / "built")
    ours, built = (load_library(tmp_path / name) for name in ("library", "built"))
    np.testing.assert_array_equal(ours.background, built.background)
    config.unlink()
    assert "none of the Tribe's" in inside(*arguments, archive(tmp_path / "t", two_phase_files()), status=2)
