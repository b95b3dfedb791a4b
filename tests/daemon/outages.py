"""A network whose data reaches the daemon through a ring server, and the comparison with replay."""

import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from detector.core.datatypes.timebase import NS, format_time
from detector.daemon.demo_process import prepare
from detector.simulation.scenario import CONFIG, scenario
from detector.waveforms.files import mseed
from tests.daemon.ring_server import records_of
from tests.support import inside, read_lines, running, stored, wait_for

YEAR_NS = 365 * 86400 * NS


@dataclass
class Network:
    """This is a simulated network whose outage lasts from `down_ns` to `up_ns`."""

    config: Path
    templates: Path
    packets: list
    down_ns: int
    up_ns: int
    pause_seconds: float  # This much time passes between the returns of two stations.
    long_record_bytes: int  # A record of this size lasts longer than max_latency.

    def __post_init__(self):
        self.records = records_of(self.packets)
        self.stations = sorted({record.station for record in self.records})
        self.before = [one for one in self.records if one.end_ns <= self.down_ns]
        self.during = [one for one in self.records if self.down_ns < one.end_ns <= self.up_ns]
        self.after = [one for one in self.records if self.up_ns < one.end_ns]

    def returns(self):
        """What arrives from each station's return to the next: its backlog, and the live data of those before it."""
        waiting = self.during + self.after
        for count in range(1, len(self.stations) + 1):
            due = {one for one in waiting if one.station in self.stations[:count]}
            due = {one for one in due if one.end_ns <= self.up_ns + 5 * count * NS}
            yield [one for one in waiting if one in due]
            waiting = [one for one in waiting if one not in due]
        yield waiting

    def replay(self, folder, records):
        inputs = self.config, "--templates", self.templates, "--data", write(folder / "all.mseed", records)
        inside("replay", *inputs, "--out", folder / "replayed.jsonl")
        return read_lines(folder / "replayed.jsonl")

    @contextmanager
    def daemon(self, folder, *servers, more=()):
        inputs = self.config, "--templates", self.templates, "--state", folder / "state", "--metrics", ":0"
        sources = [word for server in servers for word in ("--source", server.url)]
        start = format_time(min(record.start_ns for record in self.records[:100]))
        with running(folder / "log", "run", *inputs, *sources, "--start", start, *more) as process:
            process.says("ready:")
            yield process


def write(path, records):
    path.write_bytes(b"".join(record.content for record in sorted(records)))
    return path


def misdated(record, shift_ns):
    packet = mseed.decode_record(record.content)
    return records_of([replace(packet, start_ns=packet.start_ns + shift_ns)])[:1]


def simulated(folder, repeats, more):
    story = scenario(stations=5, sources=10, repeats=repeats, seed=3)
    prepare(story, folder, CONFIG + more)
    start_ns, span_ns = story.present[0].start_ns, story.present[0].end_ns - story.present[0].start_ns
    outage = start_ns + span_ns // 3, start_ns + 2 * span_ns // 3
    return Network(folder / "config.yaml", folder / "templates.whlib", story.present, *outage, 1.3, 4096)


def differences(found, expected):
    """Return the differences between two catalogues, which are empty if the catalogues agree."""
    ours, theirs = ({line["id"]: line for line in lines} for lines in (found, expected))
    changed = [
        (key, [(line["channels"], line["ncc"]) for line in (ours[key], theirs[key])])
        for key in sorted(ours.keys() & theirs.keys())
        if ours[key]["channels"] != theirs[key]["channels"] or abs(ours[key]["ncc"] - theirs[key]["ncc"]) > 1e-4
    ]
    kinds = {"lost": sorted(theirs.keys() - ours.keys()), "extra": sorted(ours.keys() - theirs.keys())}
    return {
        kind: what for kind, what in (kinds | {"changed": changed, "doubled": len(found) - len(ours)}).items() if what
    }


def settle(daemon, folder, expected, seconds=300):
    """Wait until the catalogue is the expected one with nothing left to search. Returns the metrics of then."""

    def settled():
        time.sleep(0.2)
        assert daemon.popen.poll() is None
        return daemon.metrics()["wavehash_unsearched_seconds"] == 0 and not differences(stored(folder), expected)

    with suppress(AssertionError):
        wait_for(settled, seconds)
    assert differences(stored(folder), expected) == {}, daemon.log.read_text()[-3000:]
    assert "Traceback" not in daemon.log.read_text()
    wait_for(lambda: daemon.metrics()["wavehash_unsearched_seconds"] == 0)
    return daemon.metrics()
