"""These tests of accuracy need no data beside the repository: one uses ObsPy's recordings, and one tests the scorer."""

from importlib.resources import files

import obspy
import pytest
from obspy.signal.cross_correlation import correlation_detector

from benchmarks.score import Score, score
from detector.core.datatypes.detection import Detection
from detector.core.datatypes.timebase import NS, format_time
from tests.support import T0, inside, read_lines

# ObsPy's tutorial on the network coincidence trigger finds earthquakes at these times in the same recording.
TRIGGERS = [obspy.UTCDateTime(f"2010-05-27T16:{time}") for time in ("24:33.19", "27:01.26", "27:30.49")]
CONFIG = """\
sampling_rate: 50
band: [10, 20]
template: {before: 0.0, length: 3.0}
detection: {threshold: 0.3, min_separation: 3.0, min_channels: 3}
"""


def write_reference(folder, events):
    rows = "".join(f"{time},{template},{ncc}\n" for time, template, ncc in events)
    (folder / "reference.csv").write_text(f"time,template,ncc\n{rows}")
    (folder / "config.yaml").write_text(CONFIG)


def test_real_repeating_earthquakes_are_found_as_obspy_finds_them(tmp_path):
    """The stations BW.UH1 to UH4 recorded these four minutes at Unterhaching, at 50 and 100 Hz."""
    stream = obspy.read(str(files("obspy") / "signal/tests/data/BW.UH?._.???.D.2010.147.cut.slist.gz"))
    assert len(stream) == 6
    start = obspy.UTCDateTime("2010-05-27T16:24:33")
    (tmp_path / "catalog.csv").write_text(f"id,time\nfirst,{start}\n")
    (tmp_path / "data").mkdir()
    for trace in stream:
        obspy.Trace(trace.data.astype(float), trace.stats).write(str(tmp_path / "data" / trace.id), "MSEED")

    stream.detrend("demean").filter("bandpass", freqmin=10, freqmax=20)
    stream.select(station="UH4").decimate(2, no_filter=True)
    stream.interpolate(50, "lanczos", starttime=start - 29, npts=11_450, a=20)  # UH3 lies half a sample off the others.
    expected, _ = correlation_detector(stream, stream.slice(start, start + 2.98), heights=0.3, distance=3.0)
    write_reference(tmp_path, [(event["time"], "first", event["similarity"]) for event in expected])

    inputs, library, out = (tmp_path / "config.yaml", "--data", tmp_path / "data"), tmp_path / "lib", tmp_path / "out"
    inside("templates", "build", *inputs, "--catalog", tmp_path / "catalog.csv", "--out", library)
    inside("replay", *inputs, "--templates", library, "--out", out)

    result, found = score(tmp_path, out), read_lines(out)
    assert (result.new_events, result.recall, result.templates, result.precision) == (2, 1, 1, 1)
    for line, event, trigger in zip(found, expected, TRIGGERS, strict=True):
        assert abs(obspy.UTCDateTime(line["time"]) - event["time"]) < 0.01  # That is half a sample.
        assert line["ncc"] == pytest.approx(event["similarity"], abs=0.005)
        assert abs(obspy.UTCDateTime(line["time"]) - trigger) < 1
        assert line["channels"] == 6


def test_the_scorer_counts_misses_extra_detections_and_errors(tmp_path):
    reference = [(0, "a", 1), (10, "b", 1), (20, "a", 0.6), (30, "a", 0.31), (40, "a", 0.5), (50, "a", 0.305)]
    reference += [(60, "a", 0.28), (70, "b", 0.7)]
    write_reference(tmp_path, [(format_time(T0 + seconds * NS), name, ncc) for seconds, name, ncc in reference])
    # The event at 20 s is detected twice, the one at 40 s too late, and the one at 70 s by another template.
    detections = [(73, "a", 0.4), (0, "a", 1), (18, "a", 0.9), (21, "a", 0.58), (44, "a", 0.5), (60, "a", 0.32)]
    lines = (
        Detection(time_ns=T0 + seconds * NS, template=name, ncc=ncc, hamming=0, channels=3).to_json()
        for seconds, name, ncc in detections
    )
    (tmp_path / "out").write_text("\n".join(lines))
    assert score(tmp_path, tmp_path / "out") == pytest.approx(Score(4, 6, 2 / 4, 1 / 2, 4 / 6, 0.02))
    (tmp_path / "out").write_text("")
    assert score(tmp_path, tmp_path / "out") == Score(4, 0, 0, 0, None, None)
