"""These tests use data centres that restrict stations, limit queries, redirect requests or send damaged records."""

import socket

import numpy as np
import pytest

from detector import InputError, Packet
from detector.catalog.events import read_catalog
from detector.core.datatypes.timebase import NS
from detector.core.io.errors import RunError
from detector.waveforms.data_centres.service import source_of
from detector.waveforms.files import mseed
from detector.waveforms.files.archive import Archive, packets
from tests.waveforms.data_centres.data_centres import Mock, restricting
from tests.waveforms.data_centres.test_fdsn import SPAN, START, read, recorded, samples_of
from tests.waveforms.data_centres.test_fdsn_commands import inventory_of
from tests.wavehash.site import catalog_of

pytestmark = pytest.mark.usefixtures("pauses")

MIDNIGHT = START + 120 * NS
MANNERS = pytest.mark.parametrize("manner", ["strict", "SeisComP"])
NETWORK = [
    Packet(f"XX.{station}..{code}", START, 100.0, np.arange(24_000, dtype=np.int32) + ord(station))
    for station in "ABC"
    for code in ("HHZ", "HNZ")
]
TOO_MANY = b"Error 400: Bad Request\n\n24071 matching events exceeds search limit of 20000. Modify the search."


@pytest.fixture
def network():
    with Mock(NETWORK) as mock:
        mock.inventory = inventory_of("XX", [(code, 46, 7, 0) for code in "ABC"], ["HHZ", "HNZ"])
        yield mock


@pytest.fixture
def server():
    with Mock(recorded()) as mock:
        yield mock


def named_restricted(caplog):
    return [message.split()[1] for message in caplog.messages if "is restricted" in message]


@MANNERS
@pytest.mark.parametrize("status", [401, 403])
def test_restricted_channels_are_named_by_every_command_and_left_out(network, manner, status, pauses, caplog):
    closed = ["XX.B..HHZ", "XX.B..HNZ", "XX.C..HNZ"]
    restricting(network, lambda channel, at_ns: channel in closed, manner, status)
    for _ in range(2):
        caplog.clear()
        assert read(network) == samples_of(packet for packet in NETWORK if packet.channel not in closed)
        assert named_restricted(caplog) == closed
        assert len(caplog.messages) == 3
    assert not pauses
    network.fault = lambda kind, lines, body: None
    assert read(network) == samples_of(NETWORK)


def test_a_silent_restriction_is_not_taken_for_a_gap_beside_a_true_gap(network, caplog):
    kept = [NETWORK[0].part(0, 5000), *NETWORK[1:]]
    network.serve(kept)
    restricting(network, lambda channel, at_ns: channel == "XX.C..HNZ", "SeisComP")
    assert read(network) == samples_of(kept[:-1])
    assert named_restricted(caplog) == ["XX.C..HNZ"]
    network.fault = lambda kind, lines, body: None
    assert read(network) == samples_of(kept)


@MANNERS
@pytest.mark.parametrize("dead", ["", ",DEAD"])
def test_probing_names_a_restricted_station(network, manner, dead, caplog):
    network.inventory, network.records["XX.DEAD..HHZ"] = None, []
    restricting(network, lambda channel, at_ns: ".B." in channel, manner)
    for _ in range(2):
        caplog.clear()
        assert read(network, query=f"?sta=A,B,C{dead}") == samples_of(NETWORK[:2] + NETWORK[4:])
        assert named_restricted(caplog) == ["*.B.*.*"]


@MANNERS
def test_an_embargo_costs_only_its_own_times_and_few_requests(network, manner, caplog):
    restricting(network, lambda channel, at_ns: ".B." in channel or (".A." in channel and at_ns >= MIDNIGHT), manner)
    spans = [(START + n * NS, START + (n + 1) * NS) for n in range(0, 240, 4)]
    pieces = Archive([source_of(network.url)], None, SPAN).select(spans, [packet.channel for packet in NETWORK[::2]])
    pieces[0].remote.fetch(line for piece in pieces for line in piece.lines)
    expected = [NETWORK[0].part(n, n + 100) for n in range(0, 12_000, 400)]
    expected += [NETWORK[4].part(n, n + 100) for n in range(0, 24_000, 400)]
    assert samples_of(packet for piece in pieces for packet in piece.read()) == samples_of(expected)
    assert named_restricted(caplog) == ["XX.A..HHZ", "XX.B..HHZ"]
    assert len(network.asked) < 20


@MANNERS
@pytest.mark.parametrize("is_listed", [True, False])
def test_nothing_but_restricted_data_is_an_error(network, manner, is_listed):
    network.inventory = network.inventory if is_listed else None
    restricting(network, lambda channel, at_ns: ".C." not in channel, manner)
    with pytest.raises(InputError, match=r"403: .*access denied; only open data.* is restricted: .*A.*B"):
        read(network, query="?sta=A,B")
    assert len(network.asked) < 15


def test_it_is_an_error_if_only_channels_that_are_not_needed_are_open(network):
    restricting(network, lambda channel, at_ns: ".A." in channel, "SeisComP")
    pieces = Archive([source_of(network.url)], None, SPAN).select([SPAN], ["XX.A..HHZ"])
    with pytest.raises(InputError, match=r"is restricted: XX.A..HHZ$"):
        list(packets(pieces, 60))


def events_from(server, story):
    server.catalog = catalog_of(story.catalog)
    return [event.id for event in read_catalog(source_of(f"{server.url}?start=2024-01-01&end=2024-01-01T01:00"))]


def test_400_for_too_many_events_splits_the_query(server, story):
    server.fault = lambda kind, query, body: body.count(b"<event ") > 3 and (400, {}, TOO_MANY)
    assert sorted(events_from(server, story)) == [event.id for event in story.catalog]
    assert all("includearrivals" in query for _, query in server.asked)


@pytest.mark.parametrize(
    ("reason", "most"), [(b'Bad limit value "30000". Valid values are 0 <= limit <= 20000', 2), (TOO_MANY, 13)]
)
def test_a_400_that_no_split_cures_is_a_refusal(server, story, pauses, reason, most):
    server.fault = lambda kind, query, body: (400, {}, reason)
    with pytest.raises(InputError, match=r"answers 400: .*20000"):
        events_from(server, story)
    assert len(server.asked) <= most
    assert not pauses


def redirect(server, status, url):
    """Make the server redirect every request to the same path and query at `url`."""

    def answer(handler):
        handler.rfile.read(int(handler.headers.get("Content-Length", 0)))
        handler.send_response(status)
        handler.send_header("Location", url + handler.path)
        handler.end_headers()

    methods = {"do_GET": answer, "do_POST": answer}
    server.RequestHandlerClass = type("Redirecting", (server.RequestHandlerClass,), methods)


@pytest.mark.parametrize("status", [301, 307, 308])
def test_redirects_are_followed_with_the_query_and_the_body(network, status, pauses):
    with Mock() as front:
        redirect(front, status, network.url)
        assert read(front, query="?sta=A") == samples_of(NETWORK[:2])
    assert (network.asked[0][0], network.asked[0][1]["station"]) == ("station", "A")
    assert not pauses


def test_a_redirect_in_a_circle_is_a_refusal_and_one_to_a_server_that_is_down_is_tried_again(pauses):
    with Mock() as front, socket.socket() as down:
        redirect(front, 308, front.url)
        with pytest.raises(InputError, match="answers 308"):
            read(front)
        down.bind(("127.0.0.1", 0))
        redirect(front, 307, f"http://127.0.0.1:{down.getsockname()[1]}")
        with pytest.raises(RunError, match=r"does not answer.*after 11 tries"):
            read(front)


DAMAGE = {
    "zeroed": lambda record: bytes(len(record)),
    "day 400": lambda record: record[:22] + (400).to_bytes(2) + record[24:],
    "samples": lambda record: record[:64] + bytes(len(record) - 64),
    "shortened": lambda record: record[:300],
}


@pytest.mark.parametrize("kind", DAMAGE)
@pytest.mark.parametrize(("channel", "number"), [("XX.A..HHZ", 0), ("XX.A..HHZ", 40), ("XX.B.00.HHZ", -1)])
def test_a_damaged_record_costs_only_its_own_samples(server, kind, channel, number, pauses, caplog):
    first_ns, last_ns, record = server.records[channel][number]
    server.records[channel][number] = first_ns, last_ns, DAMAGE[kind](record)
    whole, lost = samples_of(recorded()), set(samples_of([mseed.decode_record(record)]))
    server.fault = lambda kind, lines, body: body and (200, {"Content-Length": len(body)}, body)
    for _ in range(2):
        caplog.clear()
        assert read(server, (START, START + 241 * NS)) == [sample for sample in whole if sample not in lost]
        assert any(m.startswith(f"{server.url}: skipped bytes") and "XX." in m for m in caplog.messages)
    assert len(pauses) <= (4 if kind == "shortened" else 0)
    server.serve(recorded())
    assert read(server) == whole


@pytest.mark.parametrize(
    "broken",
    [lambda body: body[:100], lambda body: body[:512] + b"#STREAMERROR#".ljust(256), lambda body: b"busy, " * 50],
    ids=["in the first record", "with EarthScope's mark", "text"],
)
def test_a_reply_that_always_breaks_off_is_never_taken_for_a_gap(server, broken):
    archive = Archive([source_of(server.url)], None, SPAN)
    server.fault = lambda kind, lines, body: (200, {}, broken(body))
    with pytest.raises(RunError, match=r"its answer is not whole.*after 11 tries"):
        list(packets(archive.pieces, 60))
    server.fault = lambda kind, lines, body: None
    assert read(server) == samples_of(recorded())
