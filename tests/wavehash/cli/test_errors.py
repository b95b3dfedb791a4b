"""Bad input gives status 2, a short message with the cause, and no output file."""

import socket
from dataclasses import replace

import pytest

from detector.waveforms.files import mseed
from tests.support import inside, wavehash

BUILD = "templates build {config} --catalog {catalog} --data {past} --out {out}"
REPLAY = "replay {config} --templates {templates} --data {present} --out {out}"
RUN = "run {config} --templates {templates} --state {tmp}/state --source ipc://{tmp}/source"


@pytest.fixture
def refused(site, tmp_path):
    def run(line, **files):
        (tmp_path / "outputs").mkdir()
        names = vars(site) | {"out": tmp_path / "outputs" / "out", "tmp": tmp_path} | files
        words = line.format(**names).split()
        # The daemon sets up the log and the signals of its whole process.
        message = wavehash(*words, status=2).stderr if words[0] == "run" else inside(*words, status=2)
        assert len(message.splitlines()) <= 3
        assert list((tmp_path / "outputs").iterdir()) == []
        return message

    return run


@pytest.mark.parametrize(
    ("line", "name"),
    [(BUILD, "config"), (BUILD, "catalog"), (BUILD, "past"), (REPLAY, "templates"), (RUN, "templates")],
)
def test_a_missing_file(refused, tmp_path, line, name):
    assert "absent: cannot be read: No such file" in refused(line, **{name: tmp_path / "absent"})


@pytest.mark.parametrize(
    ("line", "old", "new", "message"),
    [
        (REPLAY, "threshold", "treshold", "did you mean 'detection.threshold'"),
        (REPLAY, "[2, 15]", "[1, 15]", "other conditioning: band [2, 15] (the config has [1, 15])"),
        (RUN, "rate: 100", "rate: 50", "other conditioning: sampling_rate 100 (the config has 50)"),
        (REPLAY, "channels: 4", "channels: 9", "min_channels of 9 can never be met"),
    ],
)
def test_a_config_that_does_not_fit(refused, site, tmp_path, line, old, new, message):
    (tmp_path / "c.yaml").write_text(site.config.read_text().replace(old, new))
    assert message in refused(line, config=tmp_path / "c.yaml")


def test_a_catalogue_that_the_data_does_not_cover(refused, site):
    message = refused(BUILD, past=site.present)
    assert "catalog.csv: the data does not cover any of its 10 events" in message
    assert "events: 2024-01-01" in message
    assert "data:   2024-02-01" in message


def test_data_of_other_channels(refused, story, tmp_path):
    mseed.write(tmp_path / "other", [replace(story.present[0], channel="YY.FAR..HHZ")])
    message = refused(REPLAY, present=tmp_path / "other")
    assert "library: XX.S01..HHZ" in message
    assert "data:    YY.FAR..HHZ" in message


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{REPLAY} --keep 5", "search.keep: should be less than or equal to 1"),
        (f"{REPLAY} --start 2030-01-01", "no data in the chosen time"),
        (f"{REPLAY} --out {{templates}}", "already uses that file"),
        (f"{REPLAY} --out {{tmp}}/{'n' * 300}", "File name too long"),
        (f"{RUN} --source seedlink://host:port", "not a SeedLink address"),
        (f"{RUN} --start 2024-01-01", "--start needs a SeedLink source"),
        (f"{RUN} --source 127.0.0.1:5555", "not a ZeroMQ endpoint"),
        (f"{RUN} --metrics everywhere", "not a metrics address"),
        (f"{RUN} --state {{config}}", "cannot be used as a state folder"),
        ("export {tmp} --format csv --out {out}", "not a state folder"),
    ],
)
def test_a_bad_flag(refused, line, message):
    assert message in refused(line)


def test_a_port_that_is_taken(refused):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "already in use" in refused(f"{RUN} --publish tcp://127.0.0.1:{taken.getsockname()[1]}")
