"""The whole product on simulated data: a library, a daemon in its own process, a feed and a subscriber."""

import re
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from detector.config import load_config
from detector.detection import Detection
from detector.errors import RunError
from detector.files import write_whole
from detector.hashing.encoder import Encoder
from detector.library.build import build_library
from detector.library.storage import save_library
from detector.service.feed import Feed, paced
from detector.service.publisher import TOPIC
from detector.simulation.scenario import CONFIG, Scenario
from detector.sockets import Subscriber
from detector.sources import mseed
from detector.sources.archive import Archive, packets

SPEED = 200
_ANY_PORT = "tcp://127.0.0.1:*"
_PATIENCE_SECONDS = 300


def prepare(story: Scenario, folder: Path) -> None:
    """Write config.yaml, past.mseed, present.mseed and templates.whlib."""
    (folder / "config.yaml").write_text(CONFIG)
    mseed.write(folder / "past.mseed", story.past)
    mseed.write(folder / "present.mseed", story.present)
    config, archive = load_config(folder / "config.yaml"), Archive([folder / "past.mseed"])
    with write_whole(folder / "templates.whlib") as file:
        save_library(build_library(config, story.catalog, "the demo", archive, Encoder.from_file()), file)


def play(folder: Path) -> Iterator[Detection]:
    """Feed the present to a daemon, and give the detections as it publishes them."""
    log = folder / "daemon.log"
    with Feed(_ANY_PORT) as feed, _daemon(folder, feed.endpoint, log) as daemon:
        deadline = time.monotonic() + _PATIENCE_SECONDS

        def check() -> None:
            if daemon.poll() is not None or time.monotonic() > deadline:
                raise RunError(f"the daemon failed:\n{log.read_text()}")

        while not (feed.subscribed(0.05) and (said := re.search(r"publishing on (\S+)\n", log.read_text()))):
            check()
            time.sleep(0.01)
        with Subscriber(said[1], TOPIC) as subscriber:
            while not subscriber.connected():
                check()
                time.sleep(0.01)
            for packet in paced(packets(Archive([folder / "present.mseed"]).pieces, 2.0), SPEED):
                check()
                feed.send(packet)
                yield from _heard(subscriber, 0)
            daemon.terminate()
            if daemon.wait(_PATIENCE_SECONDS):
                check()
            yield from _heard(subscriber, 0.2)


def _heard(subscriber: Subscriber, timeout_seconds: float) -> Iterator[Detection]:
    while frames := subscriber.message(timeout_seconds):
        yield Detection.from_json(frames[1])


@contextmanager
def _daemon(folder: Path, source: str, log: Path) -> Iterator["subprocess.Popen[bytes]"]:
    command = [sys.executable, "-P", "-m", "detector", "run", str(folder / "config.yaml")]
    command += ["--templates", str(folder / "templates.whlib"), "--state", str(folder / "state")]
    command += ["--source", source, "--publish", _ANY_PORT]
    with log.open("wb") as output, subprocess.Popen(command, stdout=output, stderr=output) as daemon:
        try:
            yield daemon
        finally:
            daemon.kill()
