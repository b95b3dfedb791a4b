"""This benchmark measures how soon a detection shows on the daemon's live page, and how much the page slows the search.

One hour of a simulated network is fed at 100 times real time. The page is opened in Chromium as the feed begins, so
that the page's heaviest work, the first reading of the stored detections, falls into the measured time.
"""

import re
import shutil
import time
from argparse import Namespace
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
from playwright.sync_api import Browser, sync_playwright

from benchmarks.live import site
from detector import Detection, Detector, Packet, load_config, load_library
from detector.core.datatypes.timebase import NS, format_time
from detector.daemon.demo_process import Trial, start
from detector.daemon.state.store import DATABASE, open_store
from detector.simulation.scenario import CONFIG
from detector.waveforms.files.mseed import decode_records

_CHANNELS, _TEMPLATES, _STORED = 16, 400, 100_000
_SECONDS, _SPEED = 3600, 100
_PATIENCE_MS = 300_000
# This script notes when each row, and the figures, first appear in the page.
_WATCHER = """
window.seenAt = {};
new MutationObserver(() => {
  for (const cell of document.querySelectorAll("#detections td:first-child")) seenAt[cell.textContent] ??= Date.now();
  if (document.querySelector("#rates svg")) seenAt.figures ??= Date.now();
}).observe(document, { childList: true, subtree: true });
"""


def run(options: Namespace) -> None:
    sizes = Namespace(work=options.work, channels=_CHANNELS, templates=_TEMPLATES)
    with site(sizes, f"{CONFIG}threads: 1\nservice: {{metrics: ':0'}}\n") as folder, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        traces = decode_records((folder / "present.mseed").read_bytes())
        seconds = [[trace.part(100 * at, 100 * at + 100) for trace in traces] for at in range(_SECONDS)]
        detector = Detector(load_config(folder / "config.yaml"), load_library(folder / "templates.whlib"))
        needs = [(number, found) for number, packets in enumerate(seconds) for found in detector.push(*packets)]
        _store_copies([found for _, found in needs], folder / "old")
        print(f"{_TEMPLATES} templates x {_CHANNELS} channels; {len(needs)} detections, timed from their last packet")
        for stored in (0, _STORED):
            for watching in (None, browser):
                shutil.rmtree(folder / "state", ignore_errors=True)
                if stored:
                    (folder / "state").mkdir()
                    shutil.copy(folder / "old" / DATABASE, folder / "state")
                print(f"{stored:,} stored, page {'open' if watching else 'closed'}:")
                with start(folder) as trial:
                    _measure(trial, seconds, needs, watching)


def _store_copies(detections: list[Detection], state: Path) -> None:
    """Fill a state folder with complete copies of the detections, five minutes apart over the preceding year."""
    with open_store(state) as store, store.transaction():
        for n in range(_STORED):
            store.add(
                [replace(detections[n % len(detections)], time_ns=detections[0].time_ns - (_STORED - n) * 300 * NS)]
            )


def _measure(
    trial: Trial, seconds: list[list[Packet]], needs: list[tuple[int, Detection]], browser: Browser | None
) -> None:
    page = browser.new_page() if browser else None
    with ThreadPoolExecutor(2) as pool:
        sending = pool.submit(_send, trial, seconds)
        hearing = pool.submit(_hear, trial, sending)
        if page:
            page.add_init_script(_WATCHER)
            opened_at = time.time()
            page.goto(re.findall(r"the live page is at (\S+)", trial.log.read_text())[0])
        sent_at, heard_at = sending.result(), hearing.result()
    print(f"  to a subscriber: {_spread([heard_at[found.id] - sent_at[number] for number, found in needs])}")
    if page:
        page.wait_for_function("() => seenAt.figures", timeout=_PATIENCE_MS)
        seen_at = {key: milliseconds / 1000 for key, milliseconds in page.evaluate("() => seenAt").items()}
        figures_at, first_at = seen_at.pop("figures"), min(seen_at.values())
        rows = {format_time(found.time_ns)[:22].replace("T", " "): sent_at[number] for number, found in needs}
        print(f"  to the page: {_spread([seen_at[row] - at for row, at in rows.items() if at > first_at])}")
        print(
            f"  after opening: the list in {first_at - opened_at:.1f} s, the figures in {figures_at - opened_at:.1f} s"
        )
        page.close()


def _send(trial: Trial, seconds: list[list[Packet]]) -> list[float]:
    """Feed the packets, and return the clock time at which each second of data began to go out."""
    sent_at, began = [], time.time()
    for number, packets in enumerate(seconds):
        time.sleep(max(0, began + number / _SPEED - time.time()))
        sent_at.append(time.time())
        for packet in packets:
            trial.feed.send(packet)
    return sent_at


def _hear(trial: Trial, sending: Future[list[float]]) -> dict[str, float]:
    heard_at, last = dict[str, float](), False
    while not last:
        last = sending.done()
        heard_at |= {found.id: time.time() for found in trial.heard(3)}
    return heard_at


def _spread(delays: list[float]) -> str:
    return "median {:.0f}, p90 {:.0f}, most {:.0f} ms".format(*1000 * np.percentile(delays, [50, 90, 100]))
