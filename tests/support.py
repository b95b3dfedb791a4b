"""Helpers that several test modules share."""

import csv
import http.client
import io
import json
import logging
import re
import signal
import subprocess
import sys
import time
from contextlib import closing, contextmanager, redirect_stderr, redirect_stdout
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

from detector import Config, Detector
from detector.core.config.file import override
from detector.daemon.state.store import read_store
from detector.hashing.encoder import Encoder
from detector.templates.build import build_library
from detector.waveforms.files import mseed
from detector.waveforms.files.archive import Archive
from wavehash.cli.main import main

ROOT = Path(__file__).parent.parent
DATA = ROOT.parent / "shared" / "data"
CASES = ["st-helens", "sanetsch", "rutford", "ridgecrest", "mesetas"]
ANY_PORT = "tcp://127.0.0.1:*"
T0 = 1_700_000_000 * 10**9
MS = 10**6

needs_recordings = pytest.mark.skipif(not DATA.is_dir(), reason="the real recordings are not beside the checkout")


def make_config(**keys):
    """`search__mode="x"` sets search.mode."""
    base = Config(
        sampling_rate=100,
        band=(2, 15),
        template={"before": 0.5, "length": 8.0},
        detection={"threshold": 0.25, "min_separation": 3.0, "min_channels": 3},
    )
    return override(base, {key.replace("__", "."): value for key, value in keys.items()})


def make_library(folder, config, packets, events):
    mseed.write(folder / "templates.mseed", packets)
    return build_library(config, events, "catalog", Archive([folder / "templates.mseed"]), Encoder.from_file())


def write_copies(story, folder, count):
    folder.mkdir()
    span_ns = story.present[0].end_ns - story.present[0].start_ns
    for n in range(count):
        mseed.write(folder / f"{n}.mseed", [replace(p, start_ns=p.start_ns + n * span_ns) for p in story.present])
    return folder


def split(packets, size):
    """Packets of `size` samples, in order of their start."""
    parts = [whole.part(at, at + size) for whole in packets for at in range(0, len(whole.samples), size)]
    return sorted(parts, key=lambda packet: packet.start_ns)


def random_split(packet, rng, largest):
    edges = np.cumsum(rng.integers(1, largest + 1, len(packet.samples)))
    edges = [0, *edges[edges < len(packet.samples)].tolist(), len(packet.samples)]
    return [packet.part(start, stop) for start, stop in pairwise(edges)]


def detect(config, library, packets):
    detector = Detector(config, library)
    return detector.push(*packets) + detector.flush()


def matches_of(config, library, packets):
    """The (time, template) of each match that is its template's highest far and wide; and the detections."""
    detector, parts = Detector(config, library), []
    detector.on_matches = parts.append
    detections = list(detector.run(packets))
    every = sorted(
        (template, time_ns, ncc)
        for part in parts
        for time_ns, template, ncc in zip(*(column.tolist() for column in part[:3]), strict=True)
    )
    reach_ns, runs = config.detection.min_separation * 1e9, []
    for template, time_ns, ncc in every:
        if not runs or runs[-1][-1][2] != template or time_ns - runs[-1][-1][1] > reach_ns:
            runs.append([])
        runs[-1].append((ncc, time_ns, template))
    return {max(run)[1:] for run in runs}, detections


def command(*arguments):
    return [sys.executable, "-m", "detector", *map(str, arguments)]


def wavehash(*arguments, status=0):
    result = subprocess.run(command(*arguments), capture_output=True, text=True, timeout=600)
    assert result.returncode == status, result.stderr
    assert "Traceback" not in result.stderr
    return result


def inside(*arguments, status=0):
    """A command in this process, which spares the start-up. Returns all that it printed and logged."""
    handlers, hook = {number: signal.getsignal(number) for number in signal.valid_signals()}, sys.unraisablehook
    log = logging.StreamHandler(output := io.StringIO())
    logging.getLogger("detector").addHandler(log)
    try:
        with redirect_stdout(output), redirect_stderr(output):
            assert main([*map(str, arguments)]) == status, output.getvalue()
    finally:
        logging.getLogger("detector").removeHandler(log)
        sys.unraisablehook = hook
        for number, handler in handlers.items():
            if signal.getsignal(number) != handler:
                signal.signal(number, handler)
    return output.getvalue()


def read_rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def run_arguments(site, folder, source, config=None, library=None):
    inputs = config or site.config, "--templates", library or site.templates
    return "run", *inputs, "--state", folder / "state", "--source", source, "--metrics", ":0"


def configured(site, folder, more):
    (folder / "config.yaml").write_text(f"{site.config.read_text()}{more}\n")
    return folder / "config.yaml"


def stored(folder):
    return [detection.to_dict() for detection in read_store(folder / "state")]


def read_lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return result


class Process:
    def __init__(self, popen, log):
        self.popen, self.log = popen, log

    def says(self, pattern):
        """Wait for a line of output, and return the pattern's first group or all of it."""

        def found():
            ended = self.popen.poll() is not None
            match = re.search(pattern, self.log.read_text())
            assert match or not ended, self.log.read_text()
            return match

        match = wait_for(found)
        return match[match.lastindex or 0]

    def get(self, route):
        """The status and the body."""
        host, port = self.says(r"metrics on http://(127\.0\.0\.1:\d+)/").split(":")
        with closing(http.client.HTTPConnection(host, int(port), timeout=30)) as connection:
            connection.request("GET", route)
            response = connection.getresponse()
            return response.status, response.read().decode()

    def metrics(self):
        lines = [line.rsplit(" ", 1) for line in self.get("/metrics")[1].splitlines() if not line.startswith("#")]
        return {name: float(value) for name, value in lines}

    def reaches(self, metric, value):
        wait_for(lambda: self.metrics().get(metric, -np.inf) >= value)

    def finish(self):
        assert self.popen.wait(120) == 0, self.log.read_text()

    def stop(self):
        self.popen.terminate()
        self.finish()


@contextmanager
def running(log, *arguments, **options):
    with log.open("w") as output, subprocess.Popen(command(*arguments), stdout=output, stderr=output, **options) as p:
        try:
            yield Process(p, log)
        finally:
            p.kill()
