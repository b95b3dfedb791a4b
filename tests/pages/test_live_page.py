"""These tests open the live page of a real daemon in a real headless browser."""

import json
import re
import shutil
import socket
from contextlib import contextmanager
from dataclasses import replace

import pytest
from playwright.sync_api import expect

from detector.core.datatypes.detection import Detection
from detector.core.datatypes.timebase import parse_time
from detector.daemon.state.revision import Revision
from detector.daemon.state.store import open_store, read_store
from detector.templates.storage import save_library
from detector.waveforms.playback.zeromq import Feed
from tests.learning.stories import LEARNING, sources_of, swarm
from tests.pages.browsing import NAME, column, drawn_ncc, facts, opened
from tests.support import ANY_PORT, configured, run_arguments, running, split, wait_for

ROWS = "#detections tbody tr"


@contextmanager
def daemon_on(folder, *arguments):
    """Run a daemon, and yield the daemon, its feed and the live page's address."""
    with Feed(ANY_PORT) as feed:
        flags = "--state", folder / "state", "--source", feed.endpoint
        with running(folder / "log", "run", *arguments, *flags) as daemon:
            url = daemon.says(r"the live page is at (\S+)\n")
            assert feed.subscribed(120)
            yield daemon, feed, url
            assert "failed" not in daemon.log.read_text()


@contextmanager
def reserved_address():
    """Reserve a port by binding without listening, so that a daemon can take it repeatedly and nothing else gets it."""
    with socket.socket() as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{holder.getsockname()[1]}"


def send(feed, packets):
    for packet in packets:
        feed.send(packet)


def asked(daemon, route):
    status, text = daemon.get(route)
    assert status == 200, text
    return json.loads(text)


def test_a_daemon_s_life(browser, story, site, library, replayed, tmp_path):
    """Detections come; the daemon is killed, and comes back to revisions and an empty spool; a channel stalls."""
    *early, last = replayed
    names = {early[0]["template"]: "<script>", early[-1]["template"]: NAME}
    with (tmp_path / "library").open("wb") as file:
        save_library(replace(library, ids=[names.get(name, name) for name in library.ids]), file)
    stations = "".join(f"{name.split('.')[1]},46.{n},7.{n % 2},0\n" for n, name in enumerate(library.channels))
    (tmp_path / "stations.csv").write_text(f"station,latitude,longitude,elevation_m\n{stations}")
    packets = [packet for packet in split(story.present, 100) if packet.end_ns < parse_time(last["time"])]

    with reserved_address() as address:
        flags = "--templates", tmp_path / "library", "--stations", tmp_path / "stations.csv", "--metrics", address
        with daemon_on(tmp_path, site.config, *flags) as (daemon, feed, url), opened(browser, url) as page:
            expect(page.locator("#channels .badge")).to_have_text(["no data yet"] * 5)
            expect(page.locator("#detections .note")).to_have_text("Nothing has been detected yet.")
            expect(page.locator("#map .stations path")).to_have_count(5)
            assert facts(page, "settings")["Threshold"] == "ncc 0.25"

            send(feed, packets)
            expect(page.locator(ROWS)).to_have_count(7)
            expected = [names.get(line["template"], line["template"]) for line in early]
            assert column(page, "detections", "Template") == expected[::-1]
            expect(page.locator("#waveforms h3")).to_contain_text(f"{early[-1]['time'][11:22]}, by {NAME}")
            page.locator(ROWS).nth(3).click()
            expect(page.locator("#waveforms h3")).to_contain_text(early[3]["time"][11:22])
            expect(page.locator("#waveforms .own")).to_have_count(5)
            for line in early:
                for window in asked(daemon, f"/page/waveforms?sequence={line['sequence']}")["windows"]:
                    assert drawn_ncc(window["own"], window["template"]) == pytest.approx(window["ncc"], abs=0.01)

            daemon.popen.kill()
            expect(page.locator("#state")).to_have_text("no answer from the daemon; trying again")
            daemon.popen.wait()
            shutil.rmtree(tmp_path / "state" / "spool")
            first, second, *_ = read_store(tmp_path / "state")
            with open_store(tmp_path / "state") as store, store.transaction():
                store.revise(Revision(first, None))
                store.revise(Revision(second, replace(second, ncc=0.987)))
            with daemon_on(tmp_path, configured(site, tmp_path, "max_latency: 1"), *flags) as (daemon, feed, _):
                expect(page.locator("#state")).not_to_contain_text("no answer")
                expect(page.locator(ROWS, has_text="retracted")).to_contain_text("<script>")
                expect(page.locator(ROWS, has_text="revised")).to_contain_text("0.987")
                expect(page.locator("#summary")).to_contain_text("Detections6")
                expect(page.locator("#waveforms .lacks")).to_contain_text("The spool does not hold")
                expect(page.locator("#waveforms .template")).to_have_count(5)
                expect(page.locator("#waveforms .own")).to_have_count(0)
                stall_one(page, daemon, feed, packets[-5:])


def stall_one(page, daemon, feed, packets):
    """Send the last channel once more, and keep sending the other channels until the page shows the stall."""
    send(feed, packets)
    *others, stalled = packets

    def it_shows():
        others[:] = [replace(packet, start_ns=packet.end_ns) for packet in others]
        send(feed, others)
        page.wait_for_timeout(100)
        shares = [row["share"] for row in asked(daemon, "/page/history")["coverage"]["rows"]]
        return column(page, "channels", "State") == ["stalled", *["live"] * 4] and shares[-1] < min(shares[:-1])

    wait_for(it_shows)
    expect(page.locator("#channels tbody tr", has_text=stalled.channel)).to_contain_text("stalled")


def test_a_daemon_without_a_library_shows_what_it_learns(browser, tmp_path):
    (tmp_path / "config.yaml").write_text(LEARNING)
    with (
        daemon_on(tmp_path, tmp_path / "config.yaml", "--metrics", ":0") as (_, feed, url),
        opened(browser, url, width=380) as page,
    ):
        expect(page.locator("#detections .note")).to_contain_text("There is no template yet.")
        expect(page.locator("#learnt .note")).to_have_text("None has been learnt yet.")
        send(feed, split(swarm(sources=[0, 0, 0])[0], 500))
        expect(page.locator(ROWS)).to_have_count(3)
        expect(page.locator("#learnt tbody tr")).to_contain_text([name := sources_of(tmp_path / "state")[0].id])
        expect(page.locator("#summary")).to_contain_text("Detections3")
        page.locator("#families .opens rect").click()
        expect(page.locator("#waveforms h3")).to_contain_text(f"The latest detections of {name}")
        expect(page.locator("#waveforms .own")).to_have_count(3)
        expect(page.locator("#map")).to_be_hidden()
        assert page.evaluate("document.documentElement.scrollWidth") <= 380


@pytest.mark.long
def test_a_hundred_thousand_stored_detections_make_no_answer_long(browser, story, site, replayed, tmp_path):
    one = replace(Detection.from_json(json.dumps(replayed[0])), traces=(), template_time_ns=None)
    with open_store(tmp_path / "state") as store, store.transaction():
        store.add([one := replace(one, time_ns=one.time_ns - 10**16)])
        store._connection.execute(  # Far quicker than adding each.
            """WITH RECURSIVE copies(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM copies WHERE n < 99999)
            INSERT INTO detections (id, time_ns, json)
            SELECT n, ? + n * 50000000000, json_set(?, '$.template', 'old' || (n % 5000), '$.magnitude', n % 37 / 10.0)
            FROM copies""",
            [one.time_ns, one.to_json()],
        )
    inputs = site.config, "--templates", site.templates, "--metrics", ":0"
    with daemon_on(tmp_path, *inputs) as (daemon, feed, url), opened(browser, url) as page:
        expect(page.locator("#summary")).to_contain_text("100,000")
        send(feed, split(story.present, 1000))
        expect(page.locator(ROWS).first).to_contain_text(replayed[0]["time"][:10])
        expect(page.locator("#summary")).to_contain_text(re.compile("100,00[78]"))
        assert page.evaluate("document.querySelectorAll('*').length") < 12_000
        for route, most in (("status", 12_000), ("status?group=old7", 12_000), ("history", 250_000)):
            assert len(daemon.get(f"/page/{route}")[1]) < most
        assert len(asked(daemon, "/page/status?group=old7")["detections"]) == 20
        assert asked(daemon, "/page/waveforms?group=old7") == {"windows": [], "lacks": "template"}
        assert asked(daemon, "/page/waveforms?sequence=999999") == {"windows": [], "lacks": "detection"}
        assert sum(asked(daemon, "/page/history?seconds=3600")["rates"]["new"]) in (7, 8)
        bad = "history?seconds=0", "history?seconds=1e9", "status?after=1", "waveforms?sequence=" + "9" * 30
        assert {daemon.get(f"/page/{route}")[0] for route in bad} == {400}


def test_stations_that_cannot_be_shown_are_refused(site, tmp_path):
    (tmp_path / "s.csv").write_text("station,latitude,longitude,elevation_m\nNOWHERE,46.2,7.3,0\n")
    with Feed(ANY_PORT) as feed:
        arguments = *run_arguments(site, tmp_path, feed.endpoint), "--stations", tmp_path / "s.csv"
        with running(tmp_path / "log", *arguments) as daemon:
            daemon.says("s.csv: has none of the channels' stations")
            assert daemon.popen.wait(120) == 2
