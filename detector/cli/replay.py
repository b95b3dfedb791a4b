"""`wavehash replay`."""

import argparse
import json
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from detector.analysis.export import write_jsonl
from detector.cli.options import (
    Commands,
    add_command,
    add_config,
    add_data,
    add_search,
    add_span,
    config_of,
    progress_bar,
)
from detector.files import refuse_overwriting, write_whole

_SUMMARY_VERSION = 1


def register(commands: Commands) -> None:
    parser = add_command(commands, "replay", replay)
    add_config(parser)
    add_search(parser)
    add_data(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="FILE.jsonl", help="one detection a line")
    parser.add_argument("--summary", type=Path, metavar="FILE.json", help="counts, and seconds by stage")
    add_span(parser)


def replay(args: argparse.Namespace) -> None:
    """Run the detector over waveform files."""
    began = time.perf_counter()
    config = config_of(args)
    from detector.library.storage import load_library
    from detector.sources.archive import Archive

    library = load_library(args.templates)
    library.check_fits(config)
    archive = Archive(args.data)
    refuse_overwriting([args.out, args.summary], [args.config, args.templates, *archive.files])
    from detector.batch.replay import Replay

    job = Replay(config, library, archive, args.start, args.end)
    with ExitStack() as outputs:
        summary_file = outputs.enter_context(write_whole(args.summary)) if args.summary else None
        out = outputs.enter_context(write_whole(args.out))
        ready = time.perf_counter()
        with progress_bar("replay", job.size_bytes, unit="B", unit_scale=True) as bar:
            written = write_jsonl(job.run(bar.update), out)
        summary = {"v": _SUMMARY_VERSION, **job.detector.summary(), "detections": written}
        stages = summary["seconds"]
        stages |= {"read": time.perf_counter() - ready - sum(stages.values()), "start_up": ready - began}
        if summary_file:
            summary_file.write(f"{json.dumps(summary, indent=2)}\n".encode())
    print(_describe(summary, args.out), file=sys.stderr)


def _describe(summary: dict[str, Any], out: Path) -> str:
    from detector.engine.stats import describe_drops

    seconds = summary["seconds"]
    share = summary["pairs_correlated"] / max(1, summary["pairs"])
    lines = [
        f"{summary['detections']} detections in {out}",
        f"{summary['windows']} windows, {summary['pairs']} pairs, {share:.1%} of them correlated",
        f"{sum(seconds.values()):.1f} s: " + ", ".join(f"{stage} {taken:.2f}" for stage, taken in seconds.items()),
    ]
    lines += [f"{summary['gaps']} gaps"] if summary["gaps"] else []
    lines += [f"dropped: {drops}"] if (drops := describe_drops(summary)) else []
    return "\n".join(lines)
