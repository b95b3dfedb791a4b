"""These tests check that an archive reads the right samples from a data centre, whatever the server does."""

import os
import time
from dataclasses import replace
from email.utils import formatdate
from pathlib import Path

import numpy as np
import pytest

from detector import InputError, Packet
from detector.core.datatypes.timebase import DAY_NS, NS, parse_time
from detector.core.io.errors import RunError
from detector.waveforms.data_centres.client import PAUSES, client_of
from detector.waveforms.data_centres.service import DataCentre, source_of
from detector.waveforms.files.archive import Archive, packets
from tests.support import make_config
from tests.waveforms.data_centres.data_centres import Mock

pytestmark = pytest.mark.usefixtures("pauses")

START = parse_time("2024-03-01T23:58:00")  # The data crosses midnight.
SPAN = START, START + 240 * NS


def recorded(start_ns=START):
    samples = np.random.default_rng(0).integers(-(10**5), 10**5, (2, 24_000), np.int32)
    return [
        Packet("XX.A..HHZ", start_ns, 100.0, samples[0]),
        Packet("XX.B.00.HHZ", start_ns + 3_300_000, 100.0, samples[1]),
    ]


def samples_of(parts):
    """Return the packets' samples in sorted order, so that a sample that comes twice shows."""
    return sorted(
        (p.channel, p.start_ns + n * 10**7, value) for p in parts for n, value in enumerate(p.samples.tolist())
    )


def read(server, span_ns=SPAN, query="", config=None):
    return samples_of(packets(Archive([source_of(server.url + query)], config, span_ns).pieces, 60))


@pytest.fixture
def server():
    with Mock(recorded()) as mock:
        yield mock


def test_each_sample_comes_once_and_is_fetched_once(server):
    everything, middle = samples_of(recorded()), (START + 50 * NS, START + 130 * NS)
    assert read(server, middle) == [sample for sample in everything if middle[0] <= sample[1] < middle[1]]
    server.asked.clear()
    assert read(server) == everything
    assert sum(end - start for name, start, end in server.lines() if name == "XX.A..HHZ") == 160 * NS
    server.asked.clear()
    assert read(server) == everything
    assert not server.asked


def test_only_what_is_selected_is_fetched(server):
    archive = Archive([source_of(server.url)], None, SPAN)
    server.asked.clear()
    spans = [(START + 10 * NS, START + 20 * NS), (START + 30 * NS, START + 35 * NS)]
    pieces = archive.select(spans, ["XX.B.00.HHZ"])
    assert not server.asked
    assert len(samples_of(packet for piece in pieces for packet in piece.read())) == 1500
    assert server.asked == [("dataselect", [("XX.B.00.HHZ", *span) for span in spans])]


def test_channels_are_asked_for_by_their_former_names(server):
    config = make_config(channels={"rename": {"XX.B.00.*": "YY.B..*"}, "include": ["YY.B..HHZ"]})
    assert read(server, config=config) == samples_of([replace(recorded()[1], channel="YY.B..HHZ")])
    assert not [name for name, _, _ in server.lines() if ".A." in name or "*" in name]


def test_204_is_a_gap(server, pauses, caplog):
    first, second = recorded()
    server.serve(
        kept := [first.part(500, 3000), first.part(3001, 7000), first.part(9000, 20_000), second.part(0, 11_000)]
    )
    assert read(server) == samples_of(kept)
    assert "has no data of XX.B.00.HHZ from 2024-03-02T00:00:00" in caplog.text
    server.asked.clear()
    assert read(server) == samples_of(kept)
    assert not server.asked
    with pytest.raises(InputError, match=r"found no data of \*.\*.\*.\* from 2024-03-02T23:58"):
        read(server, (START + DAY_NS, START + 2 * DAY_NS))
    assert not pauses


@pytest.mark.parametrize("recent", [True, False])
def test_a_gap_is_asked_for_again_at_once_if_it_is_recent_and_else_after_a_day(server, tmp_path, recent):
    start_ns = (time.time_ns() // NS - 3600) * NS if recent else START
    (first, second), span = (whole := recorded(start_ns)), (start_ns, start_ns + 240 * NS)
    server.serve(kept := [first.part(0, 5000), first.part(6000, 24_000), second])
    assert read(server, span) == samples_of(kept)
    server.serve(whole)
    server.asked.clear()
    if not recent:
        assert read(server, span) == samples_of(kept)
        for path in (tmp_path / "cache").rglob("*"):
            os.utime(path, (time.time() - 90_000,) * 2)
    assert read(server, span) == samples_of(whole)
    assert 10 * NS <= sum(end - start for name, start, end in server.lines() if "*" not in name) < 11 * NS


def test_a_damaged_cache_is_fetched_again(server, tmp_path):
    everything = read(server)
    for number, path in enumerate(path for path in (tmp_path / "cache").rglob("*") if path.is_file()):
        os.truncate(path, path.stat().st_size // 2 * (number % 2))
    assert read(server) == everything


def test_413_halves_the_requests_for_good(server, pauses):
    refused = []

    def fault(kind, lines, body):
        if kind == "dataselect" and sum(end - start for _, start, end in lines) > 25 * NS:
            refused.append(lines)
            return 413, {}, b"Error 413: at most 25 s"
        return None

    server.fault = fault
    assert read(server) == samples_of(recorded())
    assert 0 < len(refused) <= 6
    assert not pauses
    server.fault = lambda kind, lines, body: (413, {}, b"nothing is allowed") if kind == "dataselect" else None
    with pytest.raises(InputError, match=r"413: .*nothing is allowed, even for one second of"):
        read(server, query="?sta=A")


def test_429_waits_as_long_as_the_server_asks(server, pauses, caplog):
    later = formatdate(time.time() + 3000, usegmt=True)
    faults = [(429, {"Retry-After": "17"}), (429, {}), (503, {"Retry-After": later}), (500, {"Retry-After": "soon"})]
    server.fault = lambda kind, lines, body: (*faults.pop(0), b"") if faults and kind == "dataselect" else None
    assert read(server) == samples_of(recorded())
    assert pauses == [17, 2, pytest.approx(2500, abs=500), 8]
    assert "answers 429: Too Many Requests; trying again in 17 s" in caplog.text


def test_it_gives_up_on_a_server_that_stays_down_and_keeps_what_has_come(server, pauses):
    server.fault = lambda kind, lines, body: kind == "dataselect" and lines[0][1] == START + 120 * NS and (503, {}, b"")
    with pytest.raises(RunError, match=r"answers 503.*gave up after 11 tries"):
        read(server)
    assert pauses == list(PAUSES)
    server.fault = lambda kind, lines, body: None
    server.asked.clear()
    assert read(server) == samples_of(recorded())
    assert min(start for _, start, _ in server.lines()) == START + 120 * NS


@pytest.mark.parametrize("kept_bytes", [0, 512, 700, 40 * 512])
def test_an_answer_that_breaks_off_loses_nothing(server, kept_bytes):
    """If the server states no length, an answer that breaks off between two records looks whole."""
    server.fault = lambda kind, lines, body: body and len(server.asked) % 2 == 0 and (200, {}, body[:kept_bytes])
    assert read(server) == samples_of(recorded())


@pytest.mark.parametrize(
    ("status", "message"),
    [
        (400, "answers 400: Bad Request no such quality"),
        (403, "only open data"),
        (404, "has no FDSN dataselect service"),
    ],
)
def test_a_refusal_is_reported_at_once(server, pauses, status, message):
    server.fault = lambda kind, lines, body: (status, {}, b"no such\nquality")
    with pytest.raises(InputError, match=message):
        read(server)
    assert not pauses


def test_a_cache_that_cannot_be_written_says_what_to_do(server, tmp_path):
    (tmp_path / "cache").touch()
    with pytest.raises(RunError, match=r"cannot be written.*set WAVEHASH_CACHE"):
        read(server)


@pytest.mark.parametrize(
    ("text", "url"),
    [
        ("NCEDC", "https://service.ncedc.org/fdsnws/dataselect/1/query"),
        ("ncedc?net=NC", "https://service.ncedc.org/fdsnws/dataselect/1/query"),
        ("http://127.0.0.1:81/", "http://127.0.0.1:81/fdsnws/dataselect/1/query"),
        ("http://127.0.0.1:81/a/fdsnws", "http://127.0.0.1:81/a/fdsnws/dataselect/1/query"),
        ("http://127.0.0.1:81/ws/dataselect/1/query?net=XX", "http://127.0.0.1:81/ws/dataselect/1/query"),
    ],
)
def test_names_and_urls_lead_to_the_service_without_connecting(text, url):
    assert client_of(source_of(text))._build_url("dataselect", "query") == url


def test_a_file_comes_before_a_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert source_of("ETH") == DataCentre("ETH")
    Path("ETH").mkdir()
    for text in ("ETH", "usgs", "DATA", "day?", "a/b=c?d=e"):
        assert source_of(text) == Path(text)


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("?start=noon", "'noon' is not a time"),
        ("?start=2024-02-01&end=2024-01-01", "is not before the end"),
        ("?sta=A&station=B", "given twice"),
        ("?XX.A", "should be a parameter and its value"),
        ("?sta=XX.A", "should be codes or patterns"),
        ("?sta=A", "give the time behind its address"),
        ("?start=2200-01-01", "no data in the chosen time"),
        ("?start=2024-03-01&maxradius=1", "a station service is needed for maxradius"),
    ],
)
def test_a_bad_query_says_what_is_wrong(server, query, message):
    with pytest.raises(InputError, match=message):
        read(server, (None, None), query)
