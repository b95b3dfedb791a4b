"""This module defines `wavehash demo`, which shows the daemon at work on a simulated network."""

import argparse
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from detector.core.datatypes.detection import Detection
from detector.core.datatypes.timebase import Grid, format_time
from detector.core.io.errors import RunError
from detector.daemon.signals import can_run_daemon
from wavehash.cli.options import Commands, add_command

if TYPE_CHECKING:
    from detector.core.datatypes.packet import Packet
    from detector.daemon.demo_process import Trial
    from detector.simulation.scenario import Scenario

_SPEED, _PACKET_SAMPLES = 200, 200
_SAME_EVENT_NS, _TRAVEL_NS = 100_000_000, 10_000_000_000
# Each event of the new source has a sample number and a size, which is its RMS over the noise's.
_NEW_SOURCE = ((2500, 4.0), (8100, 9.0), (11_900, 3.0), (18_800, 1.0), (23_000, 6.0))
_PATIENCE_SECONDS = 120


def register(commands: Commands) -> None:
    add_command(commands, "demo", demo)


def demo(args: argparse.Namespace) -> None:
    """Run the daemon on a simulated network: it finds the planted events, and learns a source that is new to it."""
    from detector.simulation.scenario import SMALL_CONFIG, scenario

    story = scenario()
    minutes = (story.present[0].end_ns - story.present[0].start_ns) / 60e9
    print(f"Simulated {len(story.past)} stations and {len(story.catalog)} catalogued events.")
    print("Building templates. The first run also compiles the kernels.", flush=True)
    from detector.daemon.demo_process import prepare, start

    with tempfile.TemporaryDirectory(prefix="wavehash-demo-") as folder:
        prepare(story, Path(folder), f"{SMALL_CONFIG}learn: {{enabled: true}}\n")
        sequel, times_ns = _new_source(story)
        if not can_run_daemon():
            print(f"This system cannot run the daemon, so {minutes:.0f} new minutes are searched as files.\n")
            return _replay(Path(folder), story, sequel, times_ns)
        print(f"Feeding {minutes:.0f} new minutes to 'wavehash run' over loopback, at {_SPEED} times real time.\n")
        with start(Path(folder)) as trial:
            heard = _play(trial, [*story.present, *sequel])
            later = _count_planted(heard, story)
            print(f"\nNow a source that has no template repeats {len(times_ns)} times.", flush=True)
            events = sorted([*later, *heard], key=lambda detection: detection.time_ns)
    for source in trial.learnt:
        print(f"At {source['learnt'][11:19]} the daemon announced {source['id']}, from {source['events']} events.\n")
    _count_learnt(len(trial.learnt), events, times_ns)


def _replay(folder: Path, story: "Scenario", sequel: "list[Packet]", times_ns: list[int]) -> None:
    """Learn templates from the simulated files in `folder`, search those files, and print the detections.

    This replaces the daemon on a system that cannot run one. `story` lists the events that were simulated in those
    files. `sequel` holds later data, which is searched too, and in which a source without a template has events at
    `times_ns`.
    """
    from detector.core.config.file import load_config
    from detector.learning.learner_files import open_learner_files, with_learnt
    from detector.learning.offline import learn_from
    from detector.search.replay.replay import Replay
    from detector.templates.storage import load_library
    from detector.waveforms.files import mseed
    from detector.waveforms.files.archive import Archive

    mseed.write(folder / "sequel.mseed", sequel)
    config, own = load_config(folder / "config.yaml"), load_library(folder / "templates.whlib")
    archive = Archive([folder / "present.mseed", folder / "sequel.mseed"], config)
    with open_learner_files(folder / "state", config, own, durable=False) as files:
        learn_from(config, archive, files, own)
        learnt = files.templates()
    found = Replay.of(config, with_learnt(own, learnt) or own, archive).run()
    later = _count_planted(found, story)
    print(f"\nNow a source that has no template repeats {len(times_ns)} times.\n")
    _count_learnt(len(learnt), [*later, *found], times_ns)


def _count_learnt(sources: int, events: list[Detection], times_ns: list[int]) -> None:
    """Print the detections of the source without a template, and how many of its events at `times_ns` were found."""
    if not sources:
        raise RunError("the demo learnt nothing")
    for detection in events:
        print(f"{format_time(detection.time_ns)[:22]:24} {detection.template} {detection.ncc:5.2f}")
    found = sum(any(0 < one.time_ns - time_ns < _TRAVEL_NS for one in events) for time_ns in times_ns)
    print(f"\nLearnt {sources} new source, and found {found} of its {len(times_ns)} events.")


def _count_planted(heard: Iterator[Detection], story: "Scenario") -> list[Detection]:
    """Print the detections of the simulated repeats, and how many are true and false.

    Reading stops at the last simulated repeat, or at a detection after the scenario's end, which is then returned.
    """
    found, false, later = set[int](), 0, []
    print(f"{'time':24} template   ncc  hamming  channels", flush=True)
    for detection in heard:
        if detection.time_ns > story.present[0].end_ns:
            later.append(detection)
            break
        same = {
            event.time_ns
            for event in story.planted
            if event.id == detection.template and abs(event.time_ns - detection.time_ns) <= _SAME_EVENT_NS
        }
        found |= same
        false += not same
        print(
            f"{format_time(detection.time_ns)[:22]:24} {detection.template:8} {detection.ncc:5.2f}"
            f" {detection.hamming:8} {detection.channels:9}  {'planted' if same else 'false'}",
            flush=True,
        )
        if story.planted[-1].time_ns in same:
            break
    print(f"\nFound {len(found)} of {len(story.planted)} planted events, with {false} false detections.")
    if not found:
        raise RunError("the demo found nothing")
    return later


def _new_source(story: "Scenario") -> "tuple[list[Packet], list[int]]":
    """Simulate the minutes after the scenario, in which a new source repeats. Return the packets and its times."""
    from detector.simulation.network import RATE, Quake, SimulatedNetwork

    start_ns, network = story.present[0].end_ns, SimulatedNetwork(len(story.present), 1, seed=7)
    quakes = [Quake(sample, 0, size, 0.95) for sample, size in _NEW_SOURCE]
    record = network.record(start_ns, quakes[-1].sample + 9000, quakes)
    return record, [start_ns + Grid(RATE).time_ns(quake.sample) for quake in quakes]


def _play(trial: "Trial", record: "list[Packet]") -> Iterator[Detection]:
    """Send the packets to the daemon faster than real time, and yield its detections until it has been stopped."""
    from detector.waveforms.playback.zeromq import paced

    parts = (
        whole.part(at, at + _PACKET_SAMPLES) for whole in record for at in range(0, len(whole.samples), _PACKET_SAMPLES)
    )
    for packet in paced(sorted(parts, key=lambda part: part.start_ns), _SPEED):
        trial.feed.send(packet)
        yield from trial.heard()
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not trial.learnt and time.monotonic() < deadline:  # On a slow machine the learner is behind.
        yield from trial.heard(0.1)
    yield from trial.stop()
