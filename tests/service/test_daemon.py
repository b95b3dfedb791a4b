import json
import urllib.request

import pytest
import zmq

from detector.service.feed import Feed
from detector.service.store import read_store
from detector.sockets import Subscriber
from detector.sources import wire
from tests.support import ANY_PORT, running, split, wait_for, wavehash


def run_arguments(site, tmp_path, source, config=None):
    return (
        "run",
        config or site.config,
        "--templates",
        site.templates,
        "--state",
        tmp_path / "state",
        "--source",
        source,
    )


def stored(tmp_path):
    return [detection.to_dict() for detection in read_store(tmp_path / "state")]


def test_publishes_stores_and_counts_despite_bad_messages(story, site, replayed, tmp_path):
    with zmq.Context() as context, context.socket(zmq.XPUB) as source:
        source.setsockopt(zmq.SNDHWM, 0)
        source.bind(ANY_PORT)
        arguments = *run_arguments(site, tmp_path, source.last_endpoint.decode()), "--publish", ANY_PORT
        with (
            running(tmp_path / "log", *arguments, "--metrics", ":0") as daemon,
            Subscriber(daemon.says(r"publishing on (\S+)\n"), b"detection") as subscriber,
        ):
            wait_for(lambda: source.poll(0) and subscriber.connected())
            packets = split(story.present, 250)
            source.send_multipart([b"XX.S01..HHZ", b"not json", b""])
            source.send_multipart([b"YY.OTHER..HHZ", *wire.encode(packets[0])[1:]])
            for packet in packets:
                source.send_multipart(wire.encode(packet))
            url = daemon.says(r"metrics on (http://127\.0\.0\.1:\S+)\n")

            def metrics():
                with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as response:
                    return response.read().decode()

            wait_for(lambda: f"wavehash_packets_total {len(packets) + 1}.0" in metrics())
            assert 'wavehash_dropped_packets_total{reason="malformed"} 1.0' in metrics()
            assert 'wavehash_dropped_packets_total{reason="unknown_channel"} 1.0' in metrics()
            daemon.stop()
            heard = [subscriber.message(10) for _ in replayed]
    assert [(topic, json.loads(text)) for topic, text in heard] == [(b"detection", line) for line in replayed]
    assert stored(tmp_path) == replayed


@pytest.mark.parametrize("transport", ["tcp", "ipc"])
def test_a_feed_at_full_speed_loses_nothing_to_a_tiny_queue(site, replayed, tmp_path, transport):
    (tmp_path / "c.yaml").write_text(site.config.read_text() + "service: {queue_packets: 2}\n")
    bind = ANY_PORT if transport == "tcp" else "ipc://socket"
    flags = "--bind", bind, "--speed", "max", "--packet-seconds", 0.2
    with running(tmp_path / "feed", "feed", "--data", site.present, *flags, cwd=tmp_path) as feed:
        arguments = run_arguments(site, tmp_path, feed.says(r"subscriber on (\S+)\n"), tmp_path / "c.yaml")
        with running(tmp_path / "log", *arguments, cwd=tmp_path) as daemon:
            feed.finish()
            wait_for(lambda: len(stored(tmp_path)) == len(replayed), 30)  # The last one comes without a SIGTERM.
            daemon.stop()
            assert daemon.says(r"stopped after (\d+) packets") == feed.says(r"sent (\d+)") == "8000"
    assert stored(tmp_path) == replayed


def test_a_state_folder_has_one_daemon_and_stores_nothing_twice(story, site, replayed, tmp_path):
    for _ in range(2):
        with Feed(ANY_PORT) as feed, running(tmp_path / "log", *run_arguments(site, tmp_path, feed.endpoint)) as daemon:
            assert feed.subscribed(120)
            second = wavehash(*run_arguments(site, tmp_path, feed.endpoint), status=2)
            assert "another daemon is using this state folder" in second.stderr
            for packet in split(story.present, 1000):
                feed.send(packet)
            daemon.stop()
        assert stored(tmp_path) == replayed
