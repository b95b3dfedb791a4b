"""These tests read from the SeedLink server with two independent clients."""

import socket

import numpy as np
import pytest
from obspy import UTCDateTime
from obspy.clients.seedlink.basic_client import Client
from seedlink_client import Protocol, SeedLink

from detector.waveforms.files import mseed
from tests.support import running


@pytest.fixture(scope="module")
def port(site, tmp_path_factory):
    flags = "--bind", "seedlink://:0", "--speed", "max", "--first-sequence", 2**24 - 3
    with running(tmp_path_factory.mktemp("server") / "log", "feed", "--data", site.present, *flags) as server:
        yield int(server.says(r"on seedlink://127.0.0.1:(\d+)\n"))


def test_obspy_fetches_a_time_window(story, port):
    start = UTCDateTime(ns=story.present[0].start_ns)
    (trace,) = Client("127.0.0.1", port, timeout=30).get_waveforms("XX", "S02", "", "HHZ", start + 10, start + 50)
    assert (trace.id, trace.stats.starttime) == ("XX.S02..HHZ", start + 10)
    np.testing.assert_array_equal(trace.data, story.present[1].samples[1000:5001])


def fetch(port, protocol, station, selector=None, **position):
    with SeedLink("127.0.0.1", port, timeout=30, protocol=protocol, dialup=True) as client:
        assert "wavehash" in client.info("ID")
        client.add_stream(station, selector, **position)
        return [(frame.seqnum, mseed.decode_record(frame.payload)) for frame in client.collect(reconnect=False)]


@pytest.mark.parametrize("protocol", list(Protocol))
def test_selects_and_resumes_by_sequence_number_across_the_wrap(story, port, protocol):
    everything = fetch(port, protocol, "XX_S0?")
    numbers = [number for number, _ in everything]
    assert numbers[:5] == [n % (2**24 if protocol is Protocol.V3 else 2**64) for n in range(2**24 - 3, 2**24 + 2)]
    assert [number for number, _ in fetch(port, protocol, "XX_S0?", seqnum=numbers[2])] == numbers[3:]
    one = fetch(port, protocol, "XX_S03", "--HH?")
    np.testing.assert_array_equal(np.concatenate([packet.samples for _, packet in one]), story.present[2].samples)
    assert fetch(port, protocol, "XX_S03", "BHZ") == fetch(port, protocol, "XX_S03", "00HHZ") == []


def test_refuses_what_it_does_not_understand(port):
    with socket.create_connection(("127.0.0.1", port), timeout=30) as connection:
        connection.sendall(b"STATION NONE XX\r\nTIME noon\nslproto 4.0\rDATA x\r\n\xff\r\nBYE\r\n")
        replies = connection.makefile().read().splitlines()
    assert replies == ["ERROR", "ERROR", "OK", "ERROR ARGUMENTS", "ERROR UNSUPPORTED"]


def test_dial_up_ends_at_the_present_of_a_running_feed(site, tmp_path):
    with running(
        tmp_path / "log", "feed", "--data", site.present, "--bind", "seedlink://:0", "--speed", 1e-6
    ) as server:
        port = int(server.says(r"on seedlink://127.0.0.1:(\d+)\n"))
        with socket.create_connection(("127.0.0.1", port), timeout=30) as first:
            first.sendall(b"DATA\r\n")
            # The second answer comes from the stream, whose start has set the clock going.
            for _ in range(2):
                first.sendall(b"INFO ID\r\n")
                assert first.makefile("rb").read(520).startswith(b"SLINFO")
            assert fetch(port, Protocol.V4, "XX_S01", all_data=True) == []
