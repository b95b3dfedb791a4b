"""Late data, kills and a full disk, in a real daemon with a ZeroMQ source."""

import json
import subprocess

import pytest

from detector.core.datatypes.timebase import NS, format_time
from detector.core.io.sockets import Subscriber
from tests.daemon.test_daemon import events, fed, send
from tests.support import ANY_PORT, split, stored, wait_for


def listed(daemon, route):
    status, text = daemon.get(route)
    assert status == 200, text
    return json.loads(text)


def test_late_data_is_published_as_detections_and_revisions(story, site, replayed, tmp_path):
    first_ns, packets = story.present[0].start_ns, split(story.present, 500)
    late = [p for p in packets if 40 <= (p.start_ns - first_ns) / NS < {"1": 160, "2": 80}.get(p.channel[5], 0)]
    with fed(site, tmp_path, "max_latency: 2", flags=["--publish", ANY_PORT]) as (daemon, feed):
        endpoint = daemon.says(r"publishing on (\S+)\n")
        with Subscriber(endpoint, b"detection") as today, Subscriber(endpoint, b"revision") as revisions:
            wait_for(lambda: today.connected() and revisions.connected())
            send(feed, [packet for packet in packets if packet not in late])
            daemon.reaches("wavehash_hole_seconds_total", 159)
            assert [(hole["channel"], hole["start"]) for hole in listed(daemon, "/holes")] == [
                (f"XX.S0{station}..HHZ", format_time(first_ns + 40 * NS)) for station in (2, 1)
            ]
            assert len(listed(daemon, f"/holes?start={format_time(first_ns + 100 * NS)}")) == 1
            assert [daemon.get(route)[0] for route in ("/holes?start=soon", "/revisions?end=1")] == [400, 400]
            send(feed, late)
            daemon.reaches("wavehash_packets_total", len(packets))
            wait_for(lambda: daemon.metrics()["wavehash_unsearched_seconds"] == 0)
            assert (listed(daemon, "/holes"), len(listed(daemon, "/coverage"))) == ([], 5)
            told, settled = listed(daemon, "/revisions"), listed(daemon, "/detections")
            daemon.reaches('wavehash_revisions_total{action="changed"}', 2)
            assert listed(daemon, "/revisions?after=1&limit=1") == told[1:2]
            daemon.stop()
            assert [json.loads(revisions.message(60)[1]) for _ in told] == told
            catalogue = {(line := json.loads(today.message(60)[1]))["sequence"]: line for _ in settled}
            assert today.message(0) is None
    catalogue |= {line["sequence"]: line["detection"] for line in told}
    assert list(catalogue.values()) == settled
    assert [line["sequence"] for line in stored(tmp_path)] != list(
        range(1, 9)
    )  # One event came only with the late data.
    assert [(line["id"], line["channels"]) for line in stored(tmp_path)] == [(line["id"], 5) for line in replayed]


def test_a_kill_loses_nothing_that_had_been_received(story, site, replayed, tmp_path):
    packets = split(story.present, 500)
    for first, stop in ((0, 22), (22, 147), (147, len(packets))):  # Both cuts fall inside an event.
        with fed(site, tmp_path) as (daemon, feed):
            send(feed, packets[first:stop])
            daemon.reaches("wavehash_packets_total", stop - first)
            if stop == len(packets):
                daemon.stop()
    assert [(line["id"], line["channels"]) for line in stored(tmp_path)] == [(line["id"], 5) for line in replayed]


@pytest.fixture
def small_disk(tmp_path):
    (state := tmp_path / "state").mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=3m", "tmpfs", state], capture_output=True).returncode:
        pytest.skip("needs the right to mount a small file system")
    yield state
    subprocess.run(["umount", "--lazy", state], check=True)


def test_a_full_disk_costs_the_spool_and_no_detection(story, site, replayed, tmp_path, small_disk):
    packets = split(story.present, 20)
    with fed(site, tmp_path, "max_latency: 30\nservice: {spool_gigabytes: 0.002}") as (daemon, feed):
        send(feed, packets[:6000])
        daemon.reaches("wavehash_detections_total", 5)
        daemon.reaches("wavehash_packets_total", 6000)
        oldest = min((small_disk / "spool").iterdir())
        with (small_disk / "other").open("wb", buffering=0) as file, pytest.raises(OSError, match="No space"):
            file.writelines(bytes(4096) for _ in range(1000))
        send(feed, packets[6000:])
        daemon.reaches("wavehash_packets_total", len(packets))
        daemon.stop()
    assert not oldest.exists()
    assert events(stored(tmp_path)) == events(replayed)
