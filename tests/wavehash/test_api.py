"""Building and detecting in Python give what the commands give."""

import logging
import threading
import warnings
from dataclasses import replace

import matplotlib
import numpy as np
import obspy
import pandas
import pytest
from matplotlib import pyplot
from obspy.core.event import Event, Origin
from obspy.core.inventory import Network, Station

import detector
import wavehash
from detector.simulation.scenario import CONFIG
from tests.support import DATA, inside, needs_recordings
from tests.wavehash.site import stream_of

pytestmark = pytest.mark.filterwarnings("error::wavehash.DataWarning")


def as_lines(found):
    return [one.to_dict() for one in found]


@pytest.fixture
def stream(user):
    return obspy.read(user.present)


@pytest.fixture(scope="module")
def found(user):
    return wavehash.detect(user.config, user.library, user.present)


def test_objects_give_the_command_lines_files(user, stream, tmp_path):
    past, catalog = obspy.read(user.past), obspy.read_events(user.catalog)
    library = wavehash.build_library(detector.load_config(user.config), catalog, past)
    library.save(tmp_path / "library")
    assert (tmp_path / "library").read_bytes() == user.library.read_bytes()
    wavehash.detect(user.config, library, stream).save(tmp_path / "found")
    assert (tmp_path / "found").read_text() == user.found.read_text()
    assert (past, stream) == (obspy.read(user.past), obspy.read(user.present))


def test_an_inventory_predicts_arrivals_as_its_file_does(user, tmp_path):
    stations = [Station(f"S0{n}", 46.2 + n / 100, 7.3, 500) for n in range(1, 6)]
    (inventory := obspy.Inventory([Network("XX", stations)])).write(tmp_path / "stations.xml", "STATIONXML")
    (config := tmp_path / "c.yaml").write_text(
        CONFIG.replace("8.0", "4.0, phases: {P: Z, S: Z}") + "medium: {p_speed: 5.8}"
    )
    inputs = "--catalog", user.catalog, "--data", user.past, "--stations", tmp_path / "stations.xml"
    inside("templates", "build", config, *inputs, "--out", tmp_path / "command")
    (library := wavehash.build_library(config, user.catalog, user.past, inventory)).save(tmp_path / "api")
    assert (tmp_path / "api").read_bytes() == (tmp_path / "command").read_bytes()
    assert [trace.stats.phase for trace in library["ev01"]] == ["P", "S"] * 5


def test_a_template_is_the_filtered_recording(user, story):
    past = obspy.read(user.past).detrend("demean").filter("bandpass", freqmin=2, freqmax=15)
    for window in wavehash.load_library(user.library)["ev04"]:
        assert window.stats.starttime.ns == pytest.approx(story.catalog[3].arrival_ns(window.id) - 5 * 10**8, abs=10**7)
        recorded = past.select(id=window.id)[0].slice(window.stats.starttime, window.stats.endtime).data
        assert abs(window.data - (recorded - recorded.mean())).max() < 1e-3 * abs(recorded).max()


def test_events_made_by_hand_are_named_by_their_time(user, story):
    event = Event(origins=[Origin(time=obspy.UTCDateTime(ns=story.catalog[0].time_ns))])
    (name,) = wavehash.build_library(user.config, event, user.past)
    assert name.startswith("20240101T0000")


def test_gaps_are_the_same_merged_or_not_and_in_any_order(user, stream, found):
    start = stream[0].stats.starttime
    broken = stream[1:] + stream[:1].copy().cutout(start + 100, start + 200)
    apart = wavehash.detect(user.config, user.library, broken[::-1])
    assert [one.template for one in apart] == [one.template for one in found]
    assert {one.channels for one in apart} == {4, 5}
    assert wavehash.detect(user.config, user.library, broken.merge()) == apart


def test_a_span(user, stream, found):
    part = wavehash.detect(user.config, user.library, stream, start=found[2].time, end=found[5].time.datetime)
    assert [one.id for one in part] == [one.id for one in found[2:5]]


@pytest.fixture(scope="module")
def long_record(story):
    span_ns = story.present[0].end_ns - story.present[0].start_ns
    whole = [replace(p, samples=np.tile(p.samples, 6)) for p in story.present]
    return whole, [replace(p, start_ns=p.start_ns + n * span_ns) for p in story.present for n in range(6)]


def test_whole_traces_in_one_call_give_replays_result(user, long_record):
    expected = wavehash.detect(user.config, user.library, stream_of(long_record[0]))
    assert len(expected) == 48
    for packets in long_record:
        live = wavehash.Detector(user.config, user.library)
        assert live.push(*stream_of(packets)) + live.flush() == expected
        plain = detector.Detector(detector.load_config(user.config), detector.load_library(user.library))
        found = plain.push(*packets) + plain.flush()
        assert as_lines(replace(one, sequence=n) for n, one in enumerate(found, 1)) == as_lines(expected)


def test_a_channel_at_a_time_warns_of_the_loss_at_the_callers_line(user, long_record):
    live, (first, *others) = wavehash.Detector(user.config, user.library), stream_of(long_record[0])
    live.push(first)
    with pytest.warns(wavehash.DataWarning, match=r"dropped \d+ samples that came too late.*in one call") as caught:
        live.push(*others)
    assert [warning.filename for warning in caught] == [__file__]


def test_a_lasting_fault_warns_seldom_and_the_flush_gives_the_total(user, stream):
    live, start = wavehash.Detector(user.config, user.library), stream[0].stats.starttime
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for second in range(0, 300, 10):
            live.push(stream.slice(start + second, start + second + 10))
        live.flush()
    assert [str(warning.message).split()[1] for warning in caught] == ["5", "55", "145"]


def test_a_buffer_may_be_reused(user, stream, found):
    live, start, got = wavehash.Detector(user.config, user.library), stream[0].stats.starttime, []
    for first, last in ((0, 99.99), (150, 320), (100, 149.99)):
        got += live.push(part := stream.slice(start + first, start + last).copy())
        for trace in part:
            trace.data[:] = 0
    assert got + live.flush() == found


def test_channels_are_renamed_and_chosen_and_an_unknown_one_is_named_once(user, stream):
    config = wavehash.load_config(user.config, {"channels.rename": {"YY.*.*.*": "XX.*.*.*"}, "channels.exclude": "*5*"})
    for trace in stream:
        trace.stats.network = "YY"
    expected, live = wavehash.detect(config, user.library, stream), wavehash.Detector(config, user.library)
    assert {one.channels for one in expected} == {4}
    with pytest.warns(wavehash.DataWarning, match=r"dropped the data of BW\.RJOB\.\.EHE, .*templates are on XX\.S01"):
        live.push(obspy.read())
    assert live.push(stream, obspy.read()) + live.flush() == expected


def test_a_reversed_channel_is_named(user):
    past, live = obspy.read(user.past), wavehash.Detector(user.config, user.library)
    past[1].data *= -1
    with pytest.warns(wavehash.DataWarning, match="XX.S02..HHZ seems to have the opposite sign"):
        expected = wavehash.detect(user.config, user.library, past)
    with pytest.warns(wavehash.DataWarning, match="XX.S02..HHZ seems to have the opposite sign"):
        assert live.push(past) + live.flush() == expected


def test_bad_templates_and_lost_samples_are_named(user, stream):
    catalog = obspy.read_events(user.catalog)[:3]
    for pick in catalog[1].picks:
        pick.time += 15
    with pytest.warns(wavehash.DataWarning, match=r"1 of 3 templates \(ev02\) seem to hold only noise"):
        wavehash.build_library(user.config, catalog, user.past)
    stream[0].data[1000:3000] = 7
    with pytest.warns(wavehash.DataWarning, match=r"dropped (1999|2000) samples of a dead channel"):
        wavehash.detect(user.config, user.library, stream)


def test_a_warning_goes_to_the_thread_that_caused_it(user, stream):
    inside_the_call, other_has_warned, raised = threading.Event(), threading.Event(), []

    def traces():
        inside_the_call.set()
        other_has_warned.wait()
        yield from stream

    def other():
        inside_the_call.wait()
        try:
            wavehash.Detector(user.config, user.library).push(obspy.read())
        except wavehash.DataWarning as warning:
            raised.append(warning)
        finally:
            other_has_warned.set()

    handlers = logging.getLogger("detector").handlers.copy()
    (thread := threading.Thread(target=other, daemon=True)).start()
    assert len(wavehash.detect(user.config, user.library, traces())) == 8
    thread.join()
    assert len(raised) == 1
    assert logging.getLogger("detector").handlers == handlers


def test_the_table_and_the_catalogue_are_the_exports(user, found, tmp_path):
    for kind in ("csv", "quakeml"):
        inside("export", user.found, "--format", kind, "--out", tmp_path / kind)
    assert found.to_catalog() == obspy.read_events(tmp_path / "quakeml")
    table, exported = found.to_dataframe(), pandas.read_csv(tmp_path / "csv", parse_dates=["time"])
    pandas.testing.assert_frame_equal(table, exported, check_dtype=False)
    assert [time.value for time in table.time] == [one.time.ns for one in found]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("count", [0, 1, 8])
def test_any_number_of_detections_converts_and_plots(found, count):
    matplotlib.use("agg")
    some = found[:count]
    assert len(some.to_catalog()) == len(some.to_dataframe()) == count
    assert list(some.to_dataframe().dtypes) == list(found.to_dataframe().dtypes)
    (figure := some.plot()).canvas.draw()
    pyplot.close(figure)
    assert figure.axes[1].collections[0].get_offsets()[:, 1].tolist() == [one.ncc for one in some]


def test_bad_input_says_what_is_wrong(user, stream, tmp_path):
    other_band = wavehash.load_config(user.config, {"band": (1, 9)})
    phased = wavehash.load_config(user.config, {"template.phases": {"S": "Z"}})
    for call, message in (
        (lambda: wavehash.load_config(user.config, {"detection.treshold": 1}), "did you mean 'detection.threshold'"),
        (lambda: wavehash.load_config({"sampling_rate": 100}), "the key 'band' is missing"),
        (lambda: wavehash.build_library(user.config, obspy.Catalog(), stream), "holds no event"),
        (lambda: wavehash.build_library(user.config, user.catalog, stream), "does not cover any of its 10 events"),
        (lambda: wavehash.build_library(phased, user.catalog, user.past), "coordinates, from `stations`"),
        (lambda: wavehash.build_library(user.config, user.catalog, stream, obspy.Inventory()), "holds no station"),
        (lambda: wavehash.detect(user.config, user.library, obspy.Stream()), "the stream: no trace with samples"),
        (lambda: wavehash.detect(user.config, user.library, obspy.read()), "has 0 of the library's channels"),
        (lambda: wavehash.detect(user.config, user.library, stream, start="noon"), "start: 'noon' is not a time"),
        (lambda: wavehash.detect(user.config, user.library, tmp_path / "absent"), "absent: cannot be read"),
        (lambda: wavehash.Detector(other_band, user.library), "made with other conditioning"),
        (lambda: wavehash.load_library(user.library).save(user.config / "x"), "cannot be written"),
    ):
        with pytest.raises(wavehash.InputError, match=message):
            call()
    for call, message in (
        (lambda: wavehash.detect(user.config, stream, user.library), "library should be a Library or a path"),
        (lambda: wavehash.build_library(user.config, stream, user.catalog), "catalog should be a Catalog"),
        (lambda: wavehash.detect(user.config, user.library, stream[0].data), "data should be a Stream"),
        (lambda: wavehash.Detector(user.config, user.library).push("file"), "traces or streams, not str"),
    ):
        with pytest.raises(TypeError, match=message):
            call()


@needs_recordings
@pytest.mark.filterwarnings("ignore::wavehash.DataWarning")
def test_st_helens_as_whole_traces(case_library):
    config, library, data = DATA / "st-helens/config.yaml", case_library("st-helens"), DATA / "st-helens/waveforms"
    live = wavehash.Detector(config, library)
    found = live.push(*obspy.read(data / "*")) + live.flush()
    assert len(found) > 200
    assert as_lines(found) == as_lines(wavehash.detect(config, library, data))
