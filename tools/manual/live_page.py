"""This module takes a screenshot of the top of the live page, from a real daemon that gets the tutorial's data."""

import re
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from detector.core.datatypes.packet import Packet
from detector.core.datatypes.timebase import NS
from detector.waveforms.files.archive import Archive, packets
from detector.waveforms.playback.zeromq import Feed
from tools.manual.browser import PATIENCE_SECONDS, opened, screenshot, simulated_site
from tools.manual.commands import wavehash

_PACKET_SECONDS = 10


def draw(folder: Path) -> Path:
    with simulated_site(hours=1), Feed("tcp://127.0.0.1:*") as feed, _daemon(feed) as url:
        wavehash("replay config.yaml --templates site.whlib --data present.mseed --out found.jsonl")
        count = len(Path("found.jsonl").read_text().splitlines())
        for packet in _last_hour():
            feed.send(packet)
        with opened(url) as page:
            # The last event may lie too near the end of the data to be certain yet.
            page.locator("#detections tbody tr").nth(count - 2).wait_for()
            page.wait_for_selector("#waveforms .own")
            return screenshot(page, "#waveforms", folder / "live-page.png")


@contextmanager
def _daemon(feed: Feed) -> Iterator[str]:
    """Run a daemon that listens to the feed, and yield the address of the live page."""
    log, deadline = Path("daemon.log"), time.monotonic() + PATIENCE_SECONDS
    arguments = f"run config.yaml --templates site.whlib --state demo --source {feed.endpoint} --metrics 127.0.0.1:0"
    command = [sys.executable, "-m", "detector", *arguments.split()]
    with log.open("wb") as output, subprocess.Popen(command, stdout=output, stderr=output) as daemon:
        try:
            while not (feed.subscribed(0) and (said := re.search(r"live page is at (\S+)\n", log.read_text()))):
                if daemon.poll() is not None or time.monotonic() > deadline:
                    raise SystemExit(f"the daemon did not start:\n{log.read_text()}")
                time.sleep(0.1)
            yield said[1]
        finally:
            daemon.kill()


def _last_hour() -> Iterator[Packet]:
    """Return the simulated packets, shifted in time so that the data ends now."""
    pieces = Archive([Path("present.mseed")]).pieces
    shift_ns = (time.time_ns() - max(piece.end_ns for piece in pieces)) // NS * NS
    return (replace(packet, start_ns=packet.start_ns + shift_ns) for packet in packets(pieces, _PACKET_SECONDS))
