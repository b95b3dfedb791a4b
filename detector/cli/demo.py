"""`wavehash demo`."""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

from detector.cli.options import Commands, add_command
from detector.detection import Detection
from detector.errors import RunError
from detector.timebase import format_time

_SPEED = 200
_SAME_EVENT_NS = 100_000_000


def register(commands: Commands) -> None:
    add_command(commands, "demo", demo)


def demo(args: argparse.Namespace) -> None:
    """Run the daemon on a simulated network, and count the planted events that it finds."""
    from detector.simulation.scenario import SMALL_CONFIG, scenario

    story = scenario()
    minutes = (story.present[0].end_ns - story.present[0].start_ns) / 60e9
    print(f"Simulated {len(story.past)} stations and {len(story.catalog)} catalogued events.")
    print("Building templates. The first run also compiles the kernels.", flush=True)
    from detector.service.trial import prepare

    found, false = set(), 0
    with tempfile.TemporaryDirectory(prefix="wavehash-demo-") as folder:
        prepare(story, Path(folder), SMALL_CONFIG)
        print(f"Feeding {minutes:.0f} new minutes to 'wavehash run' over loopback, at {_SPEED} times real time.\n")
        print(f"{'time':24} template   ncc  hamming  channels", flush=True)
        for detection in _play(Path(folder)):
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
    print(f"\nFound {len(found)} of {len(story.planted)} planted events, with {false} false detections.")
    if not found:
        raise RunError("the demo found nothing")


def _play(folder: Path) -> Iterator[Detection]:
    from detector.service.trial import start
    from detector.serving.zeromq import paced
    from detector.sources.archive import Archive, packets

    with start(folder) as trial:
        for packet in paced(packets(Archive([folder / "present.mseed"]).pieces, 2.0), _SPEED):
            trial.feed.send(packet)
            yield from trial.heard()
        yield from trial.stop()
