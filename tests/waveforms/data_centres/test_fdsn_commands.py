"""The commands and the API on a data centre give what they give on its files."""

import re
import shlex
from dataclasses import replace

import numpy as np
import obspy
import pytest
from obspy.clients.fdsn.header import URL_MAPPINGS
from obspy.core.inventory import Channel, Network, Station

import wavehash
from detector import load_config, load_library
from detector.catalog.event import Event
from detector.core.datatypes.timebase import DAY_NS, NS
from detector.search.search import Search
from detector.waveforms.data_centres import client
from detector.waveforms.files import mseed
from tests.daemon.bench import Bench
from tests.support import DATA, ROOT, inside, needs_recordings, read_lines, split
from tests.waveforms.data_centres.data_centres import Mock, Portable
from tests.wavehash.site import catalog_of

pytestmark = pytest.mark.usefixtures("pauses")

FEBRUARY = "--start", "2024-02-01", "--end", "2024-02-01T00:10"


def inventory_of(network, stations, channels):
    def station(code, *place):
        return Station(code, *place, [Channel(name, "", *place, 0, sample_rate=100) for name in channels])

    return obspy.Inventory([Network(network, [station(*row) for row in stations])])


@pytest.fixture
def centre(story, monkeypatch):
    """Provide a data centre with all three services, which one of ObsPy's names leads to."""
    with Mock([*story.past, *story.present, replace(story.past[0], channel="XX.FAR..HHZ")]) as server:
        stations = [
            (code, 46.2 + n / 100, 7.3, 500) for n, code in enumerate(["S01", "S02", "S03", "S04", "S05", "FAR"])
        ]
        server.catalog, server.inventory = catalog_of(story.catalog), inventory_of("XX", stations, ["HHZ"])
        monkeypatch.setitem(URL_MAPPINGS, "OURS", server.url)
        yield server


def assert_same_templates(path, expected_path):
    """Compare two libraries up to rounding, since a data centre's data is filtered from nearer to each window."""
    library, expected = load_library(path), load_library(expected_path)
    assert (library.ids, library.channels) == (expected.ids, expected.channels)
    for name in ("start", "offset", "arrival", "place"):
        np.testing.assert_array_equal(getattr(library, name), getattr(expected, name))
    np.testing.assert_allclose(library.waveform[:], expected.waveform[:], atol=5e-5)
    np.testing.assert_allclose(library.noise_mad, expected.noise_mad, atol=2e-4)


def restart_at(server, request, monkeypatch):
    """Kill the server just before that request for records, and restart the server during the second pause."""
    sent, pauses, send = [], [], client._send

    def sending(own, kind, lines):
        sent.append(kind)
        if kind == "dataselect" and sent.count(kind) == request:
            server.kill()
        return send(own, kind, lines)

    monkeypatch.setattr(client, "_send", sending)
    monkeypatch.setattr(
        client, "pause", lambda seconds: pauses.append(seconds) or (len(pauses) == 2 and server.start())
    )


def test_a_real_server_gives_what_its_files_give_although_it_is_restarted(user, tmp_path, monkeypatch):
    with Portable(tmp_path / "server", [user.past, user.present]) as server:
        for command, out in (
            (("templates", "build", user.config, "--catalog", user.catalog), "library"),
            (("replay", user.config, "--templates", user.library, *FEBRUARY), "found"),
        ):
            with monkeypatch.context() as patch:
                restart_at(server, 4, patch)
                assert inside(*command, "--data", server.url, "--out", tmp_path / out).count("does not answer") == 2
    assert_same_templates(tmp_path / "library", user.library)
    assert read_lines(tmp_path / "found") == read_lines(user.found)


def test_build_asks_only_for_what_it_cuts(user, story, centre, tmp_path):
    """Here the events are a year apart, with data in between at every time that is asked for."""
    times = [story.catalog[0].time_ns + days * DAY_NS for days in (0, 1, 2, 365)]
    centre.catalog = catalog_of([Event(f"e{n}", at, {("XX", "S02"): at + NS}) for n, at in enumerate(times)])
    (config := tmp_path / "c.yaml").write_text(user.config.read_text().replace("min_channels: 4", "min_channels: 1"))

    def records(lines):
        own = {packet.channel: packet for packet in story.past}
        parts = (replace(own[name], start_ns=start).part(0, (end - start) // 10**7 + 1) for name, start, end in lines)
        return b"".join(record for part in parts for record in mseed.encode(part))

    centre.dataselect = records
    said = inside("templates", "build", config, "--catalog", centre.url, "--data", "OURS", "--out", tmp_path / "out")
    assert "4 templates from 4 events, on 1 channel\n" in said
    assert {name for name, _, _ in centre.lines()} == {"XX.S02..HHZ"}
    assert sum(end - start for _, start, end in centre.lines()) < (512 + 8) * 45 * NS
    assert len(centre.asked) < 10


def test_all_three_services_by_name(user, centre, tmp_path):
    (config := tmp_path / "c.yaml").write_text(user.config.read_text() + "medium: {p_speed: 5.8}")
    centre.inventory.write(tmp_path / "stations.xml", "STATIONXML")
    files = "--catalog", user.catalog, "--stations", tmp_path / "stations.xml", "--data", user.past
    inside("templates", "build", config, *files, "--out", tmp_path / "files")
    services = "--catalog", "OURS?start=2024-01-01&end=2024-01-02&minmag=1&reviewed=false", "--stations", "OURS"
    inside("templates", "build", "--data", "OURS", *services, "--out", tmp_path / "served", config)
    assert_same_templates(tmp_path / "served", tmp_path / "files")
    times = {"starttime": "2024-01-01T00:00:00.000000", "endtime": "2024-01-02T00:00:00.000000"}
    assert centre.asked[0] == ("event", times | {"minmagnitude": "1", "reviewed": "false", "includearrivals": "true"})
    assert {query["station"] for kind, query in centre.asked if kind == "station"} == {"S01,S02,S03,S04,S05"}
    centre.asked.clear()
    wavehash.build_library(config, services[1], "OURS", "OURS").save(tmp_path / "api")
    assert (tmp_path / "api").read_bytes() == (tmp_path / "served").read_bytes()
    assert not [kind for kind, _ in centre.asked if kind != "station"]
    found = wavehash.detect(config, user.library, "OURS", start="2024-02-01", end="2024-02-01T00:10")
    assert [one.to_dict() for one in found] == read_lines(user.found)


@pytest.mark.long
def test_other_commands_work_out_what_they_need(user, centre, tmp_path):
    inputs = "--templates", user.library, "--data", "OURS"
    inside("export", user.found, *inputs, "--stations", "OURS", "--format", "hypodd", "--out", tmp_path / "served")
    inside(
        "export",
        user.found,
        *inputs[:3],
        user.present,
        "--stations",
        "OURS",
        "--format",
        "hypodd",
        "--out",
        tmp_path / "files",
    )
    for path in (tmp_path / "files").iterdir():
        assert (tmp_path / "served" / path.name).read_text() == path.read_text()
    assert "1 of 10" in inside("templates", "plot", user.library, "ev01", "--data", "OURS", "--out", tmp_path / "a.svg")


def test_backfill_searches_what_the_daemon_missed(user, story, centre, tmp_path):
    with Bench(Search(load_config(user.config), load_library(user.library)), tmp_path / "state") as bench:
        bench.play([packet for packet in split(story.present, 500) if not 100 <= packet.start_ns // NS % 3600 < 200])
        assert len(bench.settle()) < 8
        inputs = "--templates", user.library, "--state", tmp_path / "state", "--data", "OURS"
        assert "and 0 s now" in inside("backfill", user.config, *inputs)
        assert sorted(one.id for one in bench.settle()) == [one["id"] for one in read_lines(user.found)]


@pytest.mark.long
def test_workers_fetch_their_own_shards(user, centre, tmp_path):
    inputs = "--templates", user.library, "--data", centre.url, *FEBRUARY
    inside("replay", user.config, *inputs, "--workers", 2, "--out", tmp_path / "found")
    assert read_lines(tmp_path / "found") == read_lines(user.found)


@pytest.mark.filterwarnings("ignore::wavehash.DataWarning")
def test_a_large_catalogue_comes_in_parts_and_without_picks_if_it_must(user, story, centre):
    def fault(kind, query, body):
        return (501, {}, b"") if "includearrivals" in query else body.count(b"<event ") > 3 and (413, {}, b"")

    centre.fault = lambda kind, query, body: kind == "event" and fault(kind, query, body)
    library = wavehash.build_library(user.config, "OURS?start=2024-01-01&end=2024-01-01T01:00", user.past)
    assert list(library) == [event.id for event in story.catalog]
    assert {trace.stats.starttime.ns for trace in library["ev02"]} == {story.catalog[1].time_ns - NS // 2}


def test_a_named_centre_is_never_asked_for_everything(user, centre, tmp_path):
    (times := tmp_path / "times.csv").write_text("time\n2024-01-01T00:00:20\n")
    build = "templates", "build", user.config, "--out", tmp_path / "out"
    assert "choose the events" in inside(*build, "--catalog", "OURS", "--data", user.past, status=2)
    assert "name the stations" in inside(*build, "--catalog", times, "--data", "OURS", status=2)
    assert not centre.asked
    assert "holds no event" in inside(*build, "--catalog", "OURS?start=2025-01-01", "--data", user.past, status=2)
    assert "has no station" in inside(
        *build, "--catalog", times, "--data", user.past, "--stations", "OURS?sta=Q", status=2
    )


def test_a_server_that_is_down_is_an_error_of_the_run(user, pauses, tmp_path):
    with Portable(tmp_path / "server", [user.present]) as server:
        server.kill()
        arguments = "--templates", user.library, "--data", server.url, *FEBRUARY, "--out", tmp_path / "found"
        assert "does not answer" in inside("replay", user.config, *arguments, status=1)
        with pytest.raises(OSError, match="gave up after 5 tries"), pytest.warns(wavehash.DataWarning, match="again"):
            wavehash.detect(user.config, user.library, server.url, start="2024-02-01", end="2024-02-02")
    assert not (tmp_path / "found").exists()


@needs_recordings
@pytest.mark.long
@pytest.mark.parametrize("has_picks", [True, False])
def test_the_tutorials_four_commands(has_picks, tmp_path, monkeypatch):
    """The data centre's name leads to a real dataselect server with the recordings, and to mock events and stations."""
    case = DATA / "ridgecrest"
    for trace in obspy.read(case / "waveforms/*"):
        trace.write(tmp_path / f"{trace.id}.mseed", "MSEED")
    rows = [line.split(",") for line in (case / "stations.csv").read_text().splitlines()[1:]]
    with Portable(tmp_path / "server", list(tmp_path.glob("*.mseed"))) as server, Mock() as centre:
        centre.catalog = obspy.read_events(case / "catalog.xml")
        for event in () if has_picks else centre.catalog:
            event.picks, event.origins[0].arrivals = [], []
        stations = [(name[3:], *map(float, place)) for name, *place in rows]
        centre.inventory = inventory_of("CI", stations, ["HHE", "HHN", "HHZ"])
        redirect = 307, {"Location": f"{server.url}/fdsnws/dataselect/1/query"}, b""
        centre.fault = lambda kind, request, body: kind == "dataselect" and redirect
        monkeypatch.setitem(URL_MAPPINGS, "SCEDC", centre.url)
        monkeypatch.chdir(tmp_path)
        script = re.search(r"```bash\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.DOTALL)[1]
        for name, value in re.findall(r"(?m)^(\w+)='(.*)'$", script):
            script = script.replace(f"${name}", value)
        commands = [
            shlex.split(line)[1:] for line in script.replace("\\\n", "").splitlines() if line[:9] == "wavehash "
        ]
        assert len(commands) == 4
        for command in commands:
            print(inside(*command))
    found = read_lines(tmp_path / "ridgecrest.jsonl")
    assert sum(one["ncc"] > 0.999 for one in found) == 23
    assert len(found) > 40
    assert found[0]["template"] in (tmp_path / "ridgecrest.html").read_text()
