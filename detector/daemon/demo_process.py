"""This module runs a daemon in a child process with a feed and a subscriber, for the demo and the benchmarks."""

import json
import re
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from detector.core.config.file import load_config
from detector.core.datatypes.detection import Detection
from detector.core.io.errors import RunError
from detector.core.io.files import write_whole
from detector.core.io.sockets import Subscriber
from detector.daemon.announcer import TEMPLATE_TOPIC, TOPIC
from detector.hashing.encoder import Encoder
from detector.simulation.scenario import Scenario
from detector.templates.build import build_library
from detector.templates.storage import save_library
from detector.waveforms.files import mseed
from detector.waveforms.files.archive import Archive
from detector.waveforms.playback.zeromq import Feed

_ANY_PORT = "tcp://127.0.0.1:*"
_PATIENCE_SECONDS = 300


def prepare(story: Scenario, folder: Path, config_text: str) -> None:
    """Write a simulated scenario into the folder as config.yaml, past.mseed, present.mseed and templates.whlib."""
    (folder / "config.yaml").write_text(config_text, encoding="utf-8")
    mseed.write(folder / "past.mseed", story.past)
    mseed.write(folder / "present.mseed", story.present)
    config, archive = load_config(folder / "config.yaml"), Archive([folder / "past.mseed"])
    with write_whole(folder / "templates.whlib") as file:
        save_library(build_library(config, story.catalog, "the simulation", archive, Encoder.from_file()), file)


@dataclass(frozen=True)
class Trial:
    """A trial is a running daemon, with the loopback sockets that feed it data and receive its messages."""

    feed: Feed
    subscriber: Subscriber
    daemon: "subprocess.Popen[bytes]"
    log: Path
    # `heard` collects the announcements of learnt templates here.
    learnt: list[dict[str, Any]] = field(default_factory=list)

    def heard(self, timeout_seconds: float = 0) -> Iterator[Detection]:
        """Yield the detections that the daemon has published, until no message comes for `timeout_seconds`."""
        _check(self.daemon, self.log)
        while frames := self.subscriber.message(timeout_seconds):
            if frames[0] == TOPIC:
                yield Detection.from_json(frames[1])
            elif frames[0] == TEMPLATE_TOPIC:
                self.learnt.append(json.loads(frames[1]))

    def stop(self) -> Iterator[Detection]:
        """Stop the daemon, and return the detections that have not been read yet."""
        self.daemon.terminate()
        self.daemon.wait(_PATIENCE_SECONDS)
        return self.heard(0.2)


@contextmanager
def start(folder: Path) -> Iterator[Trial]:
    """Run `wavehash run` on a folder that `prepare` has written, and wait until feed and subscriber are connected."""
    log, deadline = folder / "daemon.log", time.monotonic() + _PATIENCE_SECONDS
    with ExitStack() as stack:
        feed, output = stack.enter_context(Feed(_ANY_PORT)), stack.enter_context(log.open("wb"))
        command = [sys.executable, "-P", "-m", "detector", "run", str(folder / "config.yaml")]
        command += ["--templates", str(folder / "templates.whlib"), "--state", str(folder / "state")]
        command += ["--source", feed.endpoint, "--publish", _ANY_PORT]
        daemon = stack.enter_context(subprocess.Popen(command, stdout=output, stderr=output))
        stack.callback(daemon.kill)

        def wait() -> None:
            _check(daemon, log, overdue=time.monotonic() > deadline)
            time.sleep(0.01)

        while not (feed.subscribed(0) and (said := re.search(r"publishing on (\S+)\n", log.read_text()))):
            wait()
        subscriber = stack.enter_context(Subscriber(said[1], b""))
        while not subscriber.connected():
            wait()
        yield Trial(feed, subscriber, daemon, log)


def _check(daemon: "subprocess.Popen[bytes]", log: Path, *, overdue: bool = False) -> None:
    if daemon.poll() or overdue:
        raise RunError(f"the daemon failed:\n{log.read_text()}")
