"""`DataWarning` does not depend on the logging configuration or on what other threads do."""

import logging
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import obspy
import pytest
from obspy.core.inventory import Network, Station
from obspy.core.util import misc

import wavehash
from detector.catalog.stations import read_stations
from detector.core.io.obspy_plugins import obspy_reader
from detector.waveforms.files.archive import Archive, packets

MISSING = "no data for 1 of the library's channels"


def detect_without_a_channel(user):
    wavehash.detect(user.config, user.library, obspy.read(user.present)[:4])


@pytest.fixture
def restored_logging():
    loggers = [logging.root, *(one for one in logging.root.manager.loggerDict.values() if hasattr(one, "level"))]
    before = [(log, log.level, log.disabled, log.filters[:]) for log in loggers]
    yield
    logging.disable(logging.NOTSET)
    for log, level, disabled, filters in before:
        log.disabled, log.filters = disabled, filters
        log.setLevel(level)


def for_each_logger(change):
    for name in [name for name in logging.root.manager.loggerDict if name.startswith("detector")]:
        change(logging.getLogger(name))


@pytest.mark.parametrize(
    "configure",
    [
        lambda: (logging.getLogger("detector").setLevel(logging.NOTSET), logging.root.setLevel(logging.ERROR)),
        lambda: logging.getLogger("detector").setLevel(logging.CRITICAL),
        lambda: logging.disable(logging.CRITICAL),
        lambda: for_each_logger(lambda log: setattr(log, "disabled", True)),  # This is what `dictConfig` does.
        lambda: for_each_logger(lambda log: log.addFilter(lambda _: False)),
    ],
    ids=["root level", "own level", "disable", "disabled loggers", "filter"],
)
def test_a_quiet_log_stays_quiet_and_the_warning_comes(user, restored_logging, caplog, configure):
    configure()
    with pytest.warns(wavehash.DataWarning, match=MISSING):
        detect_without_a_channel(user)
    assert caplog.records == []


def test_a_log_that_wants_the_warning_gets_it_too(user, caplog):
    with pytest.warns(wavehash.DataWarning, match=MISSING):
        detect_without_a_channel(user)
    assert MISSING in caplog.text


def test_warnings_and_new_filters_survive_while_another_thread_silences_obspy(user, tmp_path, monkeypatch):
    obspy.read().write(tmp_path / "record", "SLIST")
    reading, finished, load = threading.Event(), threading.Event(), misc.buffered_load_entry_point

    def slow_reader(path):
        warnings.warn("ObsPy's remark", stacklevel=1)
        reading.set()
        assert finished.wait(120)
        warnings.warn("ObsPy's second remark", stacklevel=1)
        return load("obspy", "obspy.plugin.waveform.SLIST", "readFormat")(path)

    monkeypatch.setattr(
        misc, "buffered_load_entry_point", lambda *names: slow_reader if names[2] == "readFormat" else load(*names)
    )
    with warnings.catch_warnings(record=True) as caught, ThreadPoolExecutor(1) as pool:
        warnings.simplefilter("always")
        read = pool.submit(lambda: list(packets(Archive([tmp_path / "record"]).pieces, 60)))
        try:
            assert reading.wait(120)
            monkeypatch.undo()
            detect_without_a_channel(user)
            warnings.warn("the user's own", stacklevel=1)
            warnings.filterwarnings("error", "the user's new filter")
        finally:
            finished.set()
        assert read.result()
        with pytest.raises(UserWarning):
            warnings.warn("the user's new filter", stacklevel=1)
    said = " ".join(str(warning.message) for warning in caught)
    assert (MISSING in said, "the user's own" in said, "remark" in said) == (True, True, False)


def test_many_threads_leave_the_filters_as_they_were(tmp_path):
    obspy.read()[:1].write(tmp_path / "record", "SLIST")
    inventory = obspy.Inventory([Network("XX", [Station(f"S{n}", 46, 7, 500) for n in range(20)])])
    inventory.write(tmp_path / "stations.xml", "STATIONXML")

    def read(_):
        list(packets(Archive([tmp_path / "record"]).pieces, 60))
        read_stations(tmp_path / "stations.xml")
        obspy_reader("event", tmp_path / "stations.xml")

    read(0)  # Some libraries add filters when they are imported.
    filters, before, interval = warnings.filters, warnings.filters[:], sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            for _ in range(5):
                list(pool.map(read, range(4)))
                assert warnings.filters is filters
                assert filters == before
    finally:
        sys.setswitchinterval(interval)
