"""This module prepares the simulated network on which a real daemon's delay and memory are measured."""

import argparse
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from detector.daemon.demo_process import prepare
from detector.simulation.scenario import CONFIG, scenario


def add_site(parser: argparse.ArgumentParser) -> None:
    """Add the command-line options that `site` reads."""
    parser.add_argument("--templates", type=int, default=6057)
    parser.add_argument("--channels", type=int, default=16)
    parser.add_argument("--work", type=Path, default=Path("build/benchmark"), help="keeps the library for the next run")


@contextmanager
def site(args: argparse.Namespace, config_text: str) -> Iterator[Path]:
    """Yield a temporary folder for `trial.start`, with a configuration, a library and an hour with 90 events."""
    kept = args.work / f"live-{args.channels}-{args.templates}"
    if not (kept / "templates.whlib").exists():
        kept.mkdir(parents=True, exist_ok=True)
        prepare(scenario(args.channels, args.templates, repeats=90), kept, CONFIG)
    with tempfile.TemporaryDirectory() as name:
        (Path(name) / "config.yaml").write_text(config_text)
        for file in ("templates.whlib", "present.mseed"):
            (Path(name) / file).symlink_to((kept / file).resolve())
        yield Path(name)
