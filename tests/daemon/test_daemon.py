import json
import resource
import shutil
import signal
import sqlite3
import time
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

import pytest
import zmq

from detector.core.io.sockets import Subscriber
from detector.waveforms.live import wire
from detector.waveforms.playback.zeromq import Feed
from tests.support import ANY_PORT, configured, inside, run_arguments, running, split, stored, wait_for, wavehash


def test_publishes_stores_and_counts_despite_bad_messages(story, site, replayed, tmp_path):
    with zmq.Context() as context, context.socket(zmq.XPUB) as source:
        source.setsockopt(zmq.SNDHWM, 0)
        source.bind(ANY_PORT)
        arguments = *run_arguments(site, tmp_path, source.last_endpoint.decode()), "--publish", ANY_PORT
        with (
            running(tmp_path / "log", *arguments) as daemon,
            Subscriber(daemon.says(r"publishing on (\S+)\n"), b"detection") as subscriber,
        ):
            wait_for(lambda: source.poll(0) and subscriber.connected())
            packets = split(story.present, 250)
            source.send_multipart([b"XX.S01..HHZ", b"not json", b""])
            source.send_multipart([b"YY.OTHER..HHZ", *wire.encode(packets[0])[1:]])
            source.send_multipart(wire.encode(replace(packets[0], rate=1e15)))
            source.send_multipart([*wire.encode(packets[0])[:2], bytes(2**24 + 4)])
            for packet in packets:
                source.send_multipart(wire.encode(packet))

            daemon.reaches("wavehash_packets_total", len(packets) + 2)
            for reason in ("malformed", "unknown_channel", "bad_rate", "too_large"):
                assert daemon.metrics()[f'wavehash_dropped_packets_total{{reason="{reason}"}}'] == 1
            daemon.stop()
            heard = [subscriber.message(10) for _ in replayed]
    assert [(topic, json.loads(text)) for topic, text in heard] == [(b"detection", line) for line in replayed]
    assert stored(tmp_path) == replayed


@pytest.mark.parametrize("transport", ["tcp", pytest.param("ipc", marks=pytest.mark.long)])
def test_a_feed_at_full_speed_loses_nothing_to_a_tiny_queue(site, replayed, tmp_path, transport):
    (tmp_path / "c.yaml").write_text(site.config.read_text() + "service: {queue_packets: 2}\n")
    bind = ANY_PORT if transport == "tcp" else "ipc://socket"
    flags = "--bind", bind, "--speed", "max", "--packet-seconds", 0.2
    with running(tmp_path / "feed", "feed", "--data", site.present, *flags, cwd=tmp_path) as feed:
        arguments = run_arguments(site, tmp_path, feed.says(r"subscriber on (\S+)\n"), tmp_path / "c.yaml")
        with running(tmp_path / "log", *arguments, cwd=tmp_path) as daemon:
            feed.finish()
            daemon.says("lost")
            daemon.stop()
            assert daemon.says(r"stopped after (\d+) packets") == feed.says(r"sent (\d+)") == "8000"
    assert stored(tmp_path) == replayed


def test_a_state_folder_has_one_daemon_and_stores_nothing_twice(story, site, replayed, tmp_path):
    for _ in range(2):
        with Feed(ANY_PORT) as feed, running(tmp_path / "log", *run_arguments(site, tmp_path, feed.endpoint)) as daemon:
            assert feed.subscribed(120)
            second = wavehash(*run_arguments(site, tmp_path, feed.endpoint), status=2)
            assert "another daemon is using this state folder" in second.stderr
            send(feed, packets := split(story.present, 1000))
            daemon.reaches("wavehash_packets_total", len(packets))
            daemon.stop()
        assert stored(tmp_path) == replayed


@contextmanager
def fed(site, folder, more="", library=None, flags=()):
    """A daemon, and the feed that it has subscribed to."""
    with Feed(ANY_PORT) as feed:
        arguments = run_arguments(site, folder, feed.endpoint, configured(site, folder, more), library)
        with running(folder / "log", *arguments, *flags) as daemon:
            assert feed.subscribed(120)
            yield daemon, feed


def send(feed, packets):
    for packet in packets:
        feed.send(packet)


def events(lines):
    return [(line["time"], line["template"]) for line in lines]


def test_a_subscriber_that_was_away_fetches_what_it_missed(story, site, replayed, tmp_path):
    with fed(site, tmp_path) as (daemon, feed):
        assert (daemon.get("/healthz")[0], daemon.get("/readyz")[0]) == (200, 503)
        send(feed, split(story.present, 500))
        daemon.reaches("wavehash_detections_total", 7)
        assert daemon.get("/readyz") == (200, "ok\n")
        assert json.loads(daemon.get("/detections?after=2&limit=5")[1]) == replayed[2:7]
        assert json.loads(daemon.get("/detections?after=99")[1]) == []
        assert [daemon.get(route)[0] for route in ("/detections?after=1;--", "/detections?since=1", "/x")] == [
            400,
            400,
            404,
        ]


@pytest.mark.long
def test_silence_brings_out_the_last_detection_while_strangers_talk_on(story, site, replayed, tmp_path):
    with fed(site, tmp_path, "max_latency: 2") as (daemon, feed):
        end = (story.planted[1].time_ns - story.present[0].start_ns) // 10**7 + 1400
        send(feed, split([packet.part(0, end) for packet in story.present], 100))
        stranger = replace(story.present[0].part(0, 10), channel="YY.OTHER..HHZ")
        wait_for(lambda: feed.send(stranger) or daemon.metrics()["wavehash_detections_total"] == 2)
        wait_for(lambda: "0 live channels" in daemon.get("/readyz")[1])
    assert events(stored(tmp_path)) == events(replayed[:2])


def test_detections_go_on_within_max_latency_of_a_stalled_station(story, site, replayed, tmp_path):
    # What a detection needs anyway: travel time and moveout, the template, min_separation, two hops and a packet.
    allowed_ns = (6 + 8 + 3 + 11 + 1 + 5) * 10**9
    packets = split([story.present[0].part(0, 500), *story.present[1:]], 100)
    with fed(site, tmp_path, "max_latency: 5") as (daemon, feed):
        for count, event in enumerate(story.planted[:4], 1):
            while packets[0].end_ns <= event.time_ns + allowed_ns:
                feed.send(packets.pop(0))
                time.sleep(0.005)
            daemon.reaches("wavehash_detections_total", count)
            assert daemon.metrics()["wavehash_live_channels"] == 4  # So it was not the stream's end that brought it.
    assert events(stored(tmp_path)) == events(replayed[:4])
    assert {line["channels"] for line in stored(tmp_path)} == {4}


@pytest.mark.parametrize(
    ("years", "counted"), [(1, 'packets_total{reason="clock_ahead"}'), (-19, 'samples_total{reason="late"}')]
)
def test_a_clock_that_is_years_off_costs_only_its_own_station(story, site, replayed, tmp_path, years, counted):
    shift_ns = years * 365 * 86400 * 10**9
    packets = [
        replace(packet, start_ns=packet.start_ns + (packet.channel == "XX.S01..HHZ") * shift_ns)
        for packet in split(story.present, 500)
    ]
    with fed(site, tmp_path) as (daemon, feed):
        send(feed, packets[:5])
        daemon.reaches("wavehash_position_timestamp_seconds", 1)  # Before that, no time is early or late.
        send(feed, packets[5:])
        daemon.reaches(f"wavehash_dropped_{counted}", 1)
        daemon.reaches("wavehash_packets_total", len(packets))
        daemon.stop()
    assert events(stored(tmp_path)) == events(replayed)
    assert {line["channels"] for line in stored(tmp_path)} == {4}


def test_overload_is_counted_and_logged(story, site, tmp_path):
    with fed(site, tmp_path, "service: {queue_packets: 3}") as (daemon, feed):
        send(feed, split(story.present, 100))
        daemon.reaches("wavehash_overloads_total", 1)
        daemon.says("WARNING: the queue of 3 packets is full")


@pytest.mark.long
def test_it_recovers_from_a_frame_that_makes_zeromq_hang_up(story, site, tmp_path):
    with fed(site, tmp_path, "service: {max_message_bytes: 4096}") as (daemon, feed):
        feed.send(story.present[0])
        daemon.reaches("wavehash_reconnects_total", 1)
        wait_for(lambda: feed.send(story.present[0].part(0, 100)) or daemon.metrics()["wavehash_packets_total"])


def test_a_full_disk_is_a_clear_failure_that_loses_nothing_stored(story, site, replayed, tmp_path):
    packets = split(story.present, 500)
    with fed(site, tmp_path) as (daemon, feed):
        send(feed, packets[:160])
        daemon.reaches("wavehash_detections_total", 3)
        room = (tmp_path / "state" / "detections.sqlite-wal").stat().st_size
        resource.prlimit(daemon.popen.pid, resource.RLIMIT_FSIZE, (room, room))
        send(feed, packets[160:])
        assert daemon.popen.wait(60) == 1
        assert "detections.sqlite: cannot store detections" in daemon.log.read_text()
        assert "Traceback" not in daemon.log.read_text()
        announced = daemon.log.read_text().count("INFO: detection ")
    assert stored(tmp_path) == replayed[:announced]


def test_a_reload_changes_the_templates_without_a_seam_and_survives_bad_files(story, site, replayed, tmp_path):
    library, first = Path(shutil.copy(site.templates, tmp_path)), replayed[0]["template"]
    packets = split(story.present, 500)
    with fed(site, tmp_path, library=library) as (daemon, feed):

        def reload(result, count, sent):
            daemon.reaches("wavehash_packets_total", sent)
            daemon.popen.send_signal(signal.SIGHUP)
            daemon.reaches(f'wavehash_reloads_total{{result="{result}"}}', count)

        inside("templates", "remove", library, first)
        reload("success", 1, 0)
        assert daemon.metrics()["wavehash_templates"] == 9
        shutil.copy(site.templates, library)
        send(feed, packets[:100])
        for count, at in enumerate(range(100, 200, 10), 2):  # Some of these fall inside an event.
            send(feed, packets[at : at + 10])
            reload("success", count, at + 10)
        library.write_text("not a library")
        reload("failure", 1, 200)
        shutil.copy(site.templates, library)
        (tmp_path / "config.yaml").write_text("treshold: 1")
        reload("failure", 2, 200)
        assert daemon.metrics()["wavehash_last_reload_successful"] == 0
        send(feed, packets[200:])
        daemon.reaches("wavehash_packets_total", len(packets))  # A stop does not wait for what is still on its way.
        daemon.stop()
        assert daemon.says(r"stopped after (\d+) packets") == str(len(packets))
    assert [line["id"] for line in stored(tmp_path)] == [line["id"] for line in replayed]  # The first by looking back.
    assert [line["ncc"] for line in stored(tmp_path)] == pytest.approx([line["ncc"] for line in replayed], abs=1e-5)


@pytest.mark.long
def test_it_finds_its_way_back_from_a_time_that_all_stations_had_wrong(story, site, replayed, tmp_path):
    count = 50 + len(packets := split(story.present, 100))
    with fed(site, tmp_path, "max_latency: 2") as (daemon, feed):
        send(feed, [replace(packet, start_ns=packet.start_ns + 10**18) for packet in packets[:50]])
        daemon.reaches("wavehash_position_timestamp_seconds", time.time())
        while "goes back to their time" not in daemon.log.read_text():
            feed.send(packets.pop(0))
            time.sleep(0.02)
        with closing(sqlite3.connect(tmp_path / "state" / "detections.sqlite")) as database:
            assert not database.execute("SELECT 1 FROM position WHERE time_ns > ?", [time.time_ns()]).fetchone()
        send(feed, packets)
        daemon.reaches("wavehash_packets_total", count)
        daemon.stop()
    assert events(stored(tmp_path)) == events(replayed)
