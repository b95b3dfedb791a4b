"""`wavehash demo`."""

import argparse
import tempfile
from pathlib import Path

from detector.cli.options import Commands, add_command
from detector.errors import RunError
from detector.timebase import format_time

_SAME_EVENT_NS = 100_000_000


def register(commands: Commands) -> None:
    add_command(commands, "demo", demo)


def demo(args: argparse.Namespace) -> None:
    """Run the daemon on a simulated network, and count the planted events that it finds."""
    from detector.simulation.scenario import scenario

    story = scenario()
    minutes = (story.present[0].end_ns - story.present[0].start_ns) / 60e9
    print(f"Simulated {len(story.past)} stations and {len(story.catalog)} catalogued events.")
    print("Building templates. The first run also compiles the kernels.", flush=True)
    from detector.service.demo import SPEED, play, prepare

    found, false = set(), 0
    with tempfile.TemporaryDirectory(prefix="wavehash-demo-") as folder:
        prepare(story, Path(folder))
        print(f"Feeding {minutes:.0f} new minutes to 'wavehash run' over loopback, at {SPEED} times real time.\n")
        print(f"{'time':24} template   ncc  hamming  channels", flush=True)
        for detection in play(Path(folder)):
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
