"""The live sources against servers of every habit."""

import logging
import threading
from contextlib import closing

import numpy as np
import pytest

from detector.core.config.schema import ServiceConfig
from detector.core.datatypes.packet import Packet
from detector.core.datatypes.spans import Coverage
from detector.core.io.errors import InputError
from detector.waveforms.live.sources import open_sources
from detector.waveforms.playback.zeromq import Feed
from tests.daemon.ring_server import RingServer, records_of
from tests.support import ANY_PORT, T0, wait_for

CHANNELS = ["XX.A..HHZ", "XX.A..HHN", "XX.B.00.HHZ", "XX.C..HHZ"]
NOISE = np.random.default_rng(0).integers(-(2**20), 2**20, 20_000, np.int32)
RECORDS = records_of([Packet(channel, T0, 100.0, NOISE) for channel in CHANNELS])
TOKEN = "eyJhbGciOiJub25lIn0.eyJzdWIiOiJtZSJ9.c2ln"

versions = pytest.mark.parametrize("version", [3, 4])


def at(seconds):
    return T0 + seconds * 10**9


def keys(items):
    return {(item.channel, item.start_ns) for item in items}


def touching(start, end, channels=CHANNELS):
    return [one for one in RECORDS if one.channel in channels and one.end_ns > at(start) and one.start_ns < at(end)]


def opened(*urls, resume_ns=T0, **options):
    return closing(open_sources(ServiceConfig(source=urls, **options), CHANNELS, resume_ns))


def take(sources, records):
    """All that comes until these have."""
    packets = []
    wait_for(lambda: packets.extend(sources.packets(0.05)) or keys(packets) >= keys(records))
    return packets


def ask(sources, holes):
    missing = Coverage((channel, at(start), at(end)) for channel, spans in holes.items() for start, end in spans)
    sources.ask_for(missing, missing)


def fetch(sources, holes):
    wait_for(lambda: sources.connected)
    if holes:
        ask(sources, holes)
    packets = []
    wait_for(lambda: packets.extend(sources.packets(0.05)) or not sources.asking)
    return packets


@versions
def test_networks_on_different_servers_and_one_that_is_down(version):
    with (
        RingServer(RECORDS, version=version, stations=["XX_A"]) as one,
        RingServer(RECORDS, version=version, stations=["XX_B", "XX_C"], times="filter") as two,
        RingServer(up=False) as down,
        opened(one.url, two.url, down.url) as sources,
    ):
        assert len(take(sources, RECORDS)) == len(RECORDS)
        assert sources.states == {one.url: True, two.url: True, down.url: False}
        assert (sources.connected, sources.rewinds, sources.connections, sources.reconnects) == (True, True, 2, 0)
        sources.resume_ns = at(150)
        one.restart()
        assert keys(take(sources, touching(150, 200, CHANNELS[:2]))) <= keys(touching(149, 200, CHANNELS[:2]))
        assert (sources.connections, sources.reconnects) == (3, 1)
        assert keys(fetch(sources, {CHANNELS[3]: [(10, 20)]})) == keys(touching(10, 20, CHANNELS[3:]))


def test_either_kind_of_source_ends_the_wait():
    with RingServer() as server, Feed(ANY_PORT) as feed, opened(server.url, feed.endpoint) as sources:
        wait_for(lambda: sources.packets(0) or (all(sources.states.values()) and feed.subscribed(0) and server.drained))
        assert not sources.rewinds
        for send in (lambda: server.put(RECORDS[:1]), lambda: feed.send(Packet(CHANNELS[0], T0, 100.0, NOISE))):
            (timer := threading.Timer(0.05, send)).start()
            assert len(sources.packets(3600) or sources.packets(3600)) == 1
            timer.join()


@versions
@pytest.mark.parametrize("times", ["order", "filter", "refuse"])
def test_holes_are_fetched_from_behind_later_data(version, times):
    """One station's backlog has arrived after its own live data, and another hole cannot be filled."""
    backlog, lost = touching(50, 80, CHANNELS[:2]), touching(100, 110, CHANNELS[2:3])
    ring = [one for one in RECORDS if one not in backlog + lost] + backlog
    holes = {CHANNELS[0]: [(20, 22), (50, 80)], CHANNELS[2]: [(95, 115)], "YY.OTHER..HHZ": [(0, 9)]}
    expected = touching(20, 22, CHANNELS[:1]) + touching(50, 80, CHANNELS[:1]) + touching(95, 115, CHANNELS[2:3])
    with RingServer(ring, version=version, times=times) as server, opened(server.url, resume_ns=None) as sources:
        assert keys(fetch(sources, holes)) == keys(expected) - keys(lost)
        wait_for(lambda: len(server.sessions) == 1)
        assert sources.connections == 1


@versions
@pytest.mark.parametrize("times", ["order", "filter"])
def test_records_that_are_lost_for_good_cost_the_server_little_more_than_their_time(version, times):
    day = records_of([Packet(CHANNELS[0], T0, 100.0, np.tile(NOISE, 15))])
    lost, missing = day[100::300], Coverage()
    with RingServer(version=version, times=times) as server, opened(server.url) as sources:
        wait_for(lambda: server.drained)
        for first in range(0, len(day), 300):
            server.put(live := [one for one in day[first : first + 300] if one not in lost])
            take(sources, live)
            missing |= Coverage(one[:3] for one in day[first : first + 300] if one in lost)
            sources.ask_for(missing, missing)
            wait_for(lambda: not sources.asking)
        assert len(lost) >= 8
        assert server.sent - len(day) + len(lost) <= 6 * len(lost)

        # After a new connection, the buffer is read only from where the old connection had got to.
        sources.resume_ns, sent = day[-1].end_ns, server.sent
        server.stop()
        server.put(lost[:1])
        server.up = True
        wait_for(lambda: sources.connections == 2 and server.drained)
        sources.ask_for(missing, missing)
        assert keys(fetch(sources, {})) >= keys(lost[:1])
        assert server.sent - sent <= 6

        # That place holds through connections that bring nothing.
        for connections in (3, 4):
            sources.resume_ns, sent = at(10**6), server.sent
            server.restart(renumber=False)
            wait_for(lambda count=connections: sources.connections == count and server.drained)
            sources.ask_for(missing, missing)
            fetch(sources, {})
            assert server.sent - sent <= 3

        # A restarted server's numbers mean other records, so its buffer is read from the holes' start.
        server.stop()
        server.ring[-1:-1] = lost[1:2]
        server.first_sequence -= 5
        server.up = True
        wait_for(lambda: sources.connections == 5 and server.drained)
        sources.ask_for(missing, missing)
        assert keys(fetch(sources, {})) >= keys(lost[1:2])


@versions
def test_a_backlog_that_has_come_and_been_lost_is_fetched_from_behind_later_data(version):
    backlog = touching(50, 80, CHANNELS[:1])
    with (
        RingServer([one for one in RECORDS if one not in backlog] + backlog, version=version) as server,
        opened(server.url) as sources,
    ):
        take(sources, RECORDS)
        for _ in range(2):
            assert keys(fetch(sources, {CHANNELS[0]: [(50, 80)]})) == keys(backlog)
            sources.ask_for(Coverage(), Coverage())


def test_true_samples_are_fetched_from_behind_the_flat_records_of_their_time():
    true = touching(50, 80, CHANNELS[:1])
    flat = records_of([Packet(CHANNELS[0], at(40), 100.0, np.zeros(5000, np.int32))])
    with RingServer(flat + true) as server, opened(server.url, resume_ns=None) as sources:
        assert keys(fetch(sources, {CHANNELS[0]: [(50, 80)]})) >= keys(true)


@pytest.mark.parametrize(("interval", "sent"), [(None, False), (1.0, True)])
def test_a_keepalive_is_sent_only_after_minutes_of_silence(monkeypatch, interval, sent):
    if interval:
        monkeypatch.setattr("detector.waveforms.live.seedlink.connection.KEEPALIVE_SECONDS", interval)
    with RingServer(RECORDS[:4]) as server, opened(server.url, seedlink_timeout=2.5) as sources:
        wait_for(lambda: sources.connections == 2)
        assert ("INFO ID" in server.commands) == sent


def test_holes_are_fetched_where_the_stations_are_chosen_by_a_pattern():
    with (
        RingServer(RECORDS) as server,
        closing(open_sources(ServiceConfig(source=server.url), ["*.*..???"], None)) as one,
    ):
        assert keys(fetch(one, {CHANNELS[0]: [(50, 80)]})) == keys(touching(50, 80, CHANNELS[:1]))


def test_a_server_that_knows_times_only_from_the_command_time():
    with RingServer(RECORDS, version=3, refused="FETCH") as server, opened(server.url, resume_ns=None) as sources:
        assert keys(fetch(sources, {CHANNELS[0]: [(50, 80)]})) == keys(touching(50, 80, CHANNELS[:1]))


@versions
def test_asking_ends_where_times_are_ignored(version):
    with (
        RingServer(RECORDS, version=version, times="ignore") as server,
        opened(server.url, seedlink_timeout=1) as sources,
    ):
        assert fetch(sources, {CHANNELS[0]: [(50, 80)]}) == []


def test_asking_ends_where_the_server_would_stream_for_ever():
    with RingServer(times="ignore", dials_up=False) as server, opened(server.url, seedlink_timeout=1) as sources:
        wait_for(lambda: sources.connected)
        ask(sources, {CHANNELS[0]: [(-80, -50)]})
        wait_for(lambda: server.put(RECORDS[:4]) or sources.packets(0.05) is None or not sources.asking)


def test_a_broken_fetch_goes_on_where_it_was_and_stays_behind_no_live_packet():
    with (
        RingServer(RECORDS, cut_after=[30, 0, 30]) as server,
        opened(server.url, resume_ns=None, queue_packets=8) as one,
    ):
        wait_for(lambda: server.drained)
        ask(one, {channel: [(0, 190)] for channel in CHANNELS})
        wait_for(lambda: one.backlog == 4)
        server.put(RECORDS[-1:])
        wait_for(lambda: one.backlog == 5)
        assert keys(one.packets(0)[4:5]) == keys(RECORDS[-1:])
        assert keys(fetch(one, {})) | keys(RECORDS[:8]) == keys(touching(0, 190))
        assert not server.cut_after


def test_a_server_that_is_away_is_asked_on_its_return():
    with RingServer(RECORDS, up=False) as server, opened(server.url, resume_ns=None) as sources:
        ask(sources, {CHANNELS[0]: [(50, 80)]})
        assert not sources.asking
        server.up = True
        take(sources, touching(50, 80, CHANNELS[:1]))


@versions
def test_where_times_are_refused_it_resumes_by_sequence_number(version, caplog):
    with RingServer(RECORDS[:50], version=version, times="refuse") as server, opened(server.url) as sources:
        wait_for(lambda: server.drained)
        server.put(RECORDS[50:200])  # Version 3's numbers wrap in these.
        assert keys(take(sources, RECORDS[50:200])) == keys(RECORDS[50:200])
        server.stop()
        server.put(RECORDS[200:])
        server.up = True
        assert keys(take(sources, RECORDS[200:])) == keys(RECORDS[200:])
        assert sources.refuses_times
        server.times = "order"
        server.restart()
        wait_for(lambda: not sources.refuses_times)
    assert caplog.text.count("refuses time windows") == 1


def test_a_whole_buffer_is_read_only_once_for_a_hole():
    with RingServer(RECORDS[100:], times="refuse") as server, opened(server.url) as sources:
        assert fetch(sources, {CHANNELS[0]: [(0, 9)]}) == fetch(sources, {CHANNELS[0]: [(1, 9)]}) == []
        assert server.commands.count("DATA ALL") == 1


@pytest.mark.parametrize(
    ("content", "sent"),
    [
        ("ann s3cr:et\n", "USERPASS ann s3cr:et"),
        ("\ufeffann\r\ns3cret\r\n", "USERPASS ann s3cret"),
        ("ann:s3cr:et", "USERPASS ann s3cr:et"),
        (f"{TOKEN}\n", f"JWT {TOKEN}"),
    ],
)
def test_a_secret_goes_to_its_own_server_only(tmp_path, caplog, content, sent):
    (tmp_path / "secret").write_text(content)
    with (
        RingServer(RECORDS, secret=sent) as own,
        RingServer() as other,
        opened(own.url, other.url, credentials={f"{own.url}/": tmp_path / "secret"}) as sources,
    ):
        take(sources, RECORDS)
        wait_for(lambda: other.drained)
        assert fetch(sources, {CHANNELS[0]: [(50, 80)]})
    assert not any("AUTH" in command for command in other.commands)
    assert f"the secret for {own.url} travels unencrypted" in caplog.text


def test_a_wrong_secret_is_not_logged_and_a_renewed_one_is_read(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    (secret := tmp_path / "secret").write_text("ann outdated")
    with (
        RingServer(RECORDS, secret="USERPASS ann renewed") as server,
        opened(server.url, credentials={server.url: secret}) as sources,
    ):
        wait_for(lambda: "did not accept the secret" in caplog.text)
        secret.write_text("ann renewed")
        take(sources, RECORDS)
    assert "outdated" not in caplog.text
    assert "renewed" not in caplog.text


@pytest.mark.parametrize("content", [None, "", "hunter2", "ann hunter2 more", "ann hunter2ü", "ann " + "hunter2" * 999])
def test_a_bad_secret_file_is_an_error_that_shows_none_of_it(tmp_path, content):
    if content is not None:
        (tmp_path / "secret").write_text(content)
    with RingServer() as server, pytest.raises(InputError, match="secret: ") as error:
        opened(server.url, credentials={server.url: tmp_path / "secret"})
    assert "hunter2" not in str(error.value).removeprefix(str(tmp_path))


def test_a_password_in_an_address_is_refused_and_not_shown():
    with RingServer() as server, pytest.raises(InputError, match=r"service\.credentials") as error:
        opened(server.url.replace("//", "//ann:hunter2@"))
    assert "hunter2" not in str(error.value)
