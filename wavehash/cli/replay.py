"""This module defines `wavehash replay`, which searches waveform files for a library's templates."""

import argparse
import gc
import json
import sys
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from detector.analysis.export.detection_files import write_jsonl
from detector.core.datatypes.detection import Detection, is_self_match
from detector.core.io.errors import InputError, counted
from detector.core.io.files import beside, refuse_overwriting, write_whole
from wavehash.cli.learnt import add_learning_search, user_library
from wavehash.cli.options import (
    Commands,
    add_cluster,
    add_command,
    add_config,
    add_data,
    add_span,
    config_of,
    missing_extra,
)

if TYPE_CHECKING:
    from detector.search.replay.sharded import ShardedReplay

_SUMMARY_VERSION = 1


def register(commands: Commands) -> None:
    parser = add_command(commands, "replay", replay)
    add_config(parser)
    add_learning_search(parser)
    add_data(parser)
    parser.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="FILE.jsonl",
        help="the file to write, with one detection on each line",
    )
    parser.add_argument("--summary", type=Path, metavar="FILE.json", help="also write counts and timings to this file")
    parser.add_argument(
        "--state", type=Path, metavar="DIR", help="with learn.enabled, keep the learnt templates in this folder"
    )
    add_span(parser)
    add_cluster(parser)


def replay(args: argparse.Namespace) -> None:
    """Run the detector over waveform files."""
    began = time.perf_counter()
    # Collecting garbage among all that the imports make, now and at the exit, would be a tenth of a short replay.
    thresholds = gc.get_threshold()
    gc.set_threshold(200_000)
    config = config_of(args)
    from detector.templates.edit import fitted
    from detector.waveforms.files.archive import Archive
    from wavehash.workflows.replay import archive_to_search, learn_templates, running

    if args.state and not config.learn.enabled:
        raise InputError(f"--state keeps what is learnt, and {args.config} does not set learn.enabled")
    library, span_ns = user_library(args, config), (args.start, args.end)
    if config.learn.enabled:
        gc.set_threshold(*thresholds)
        archive = Archive(args.data, config, span_ns)
        refuse_overwriting([args.out, args.summary], [args.config, args.templates, *archive.recordings])
        library, new = learn_templates(config, library, archive, span_ns, args.state)
        print(f"learnt {counted(new, 'template')}", file=sys.stderr)
    if not library:
        return _write_nothing(args)
    library = fitted(library, config)
    spread = args.workers or args.scheduler is not None
    archive = archive_to_search(config, library, [path.absolute() if spread else path for path in args.data], span_ns)
    progress = beside(args.out, ".progress") if spread else None
    refuse_overwriting([args.out, args.summary, progress], [args.config, args.templates, *archive.recordings])
    from detector.search.replay.replay import Replay, Shard

    gc.freeze()
    gc.set_threshold(*thresholds)
    with ExitStack() as outputs:
        job: ShardedReplay | Replay
        if progress:
            try:
                from detector.search.replay import sharded
            except ModuleNotFoundError as error:
                raise missing_extra("a replay on workers", error, "dask") from None
            whole = Shard.of(config, library, archive, args.start, args.end)
            job = sharded.ShardedReplay(config, library, whole, args.workers, args.scheduler)
            outputs.enter_context(job.recorded_in(progress, archive))
        else:
            job = Replay.of(config, library, archive, args.start, args.end)
        del library  # A sharded replay has its own copy.
        summary_file = outputs.enter_context(write_whole(args.summary)) if args.summary else None
        out = outputs.enter_context(write_whole(args.out))
        ready, kinds = time.perf_counter(), Counter[str]()
        with running(job) as detections:
            written = write_jsonl(_counting(detections, kinds), out)
        summary = {"v": _SUMMARY_VERSION, **job.summary(), "detections": written}
        summary["seconds"]["start_up"] = ready - began
        if summary_file:
            summary_file.write(f"{json.dumps(summary, indent=2)}\n".encode())
    print(_describe(summary, kinds, args.out, time.perf_counter() - began), file=sys.stderr)


def _write_nothing(args: argparse.Namespace) -> None:
    """Write an empty file of detections and its summary, for a replay that has no template to search for."""
    from detector.search.stats import Stats
    from detector.waveforms.conditioning.conditioner import StreamCounts

    plan = {"templates": 0, "pruned": 0, "why": "no source has been learnt"}
    summary = {"v": _SUMMARY_VERSION, **Stats(StreamCounts()).to_dict(), "plan": plan}
    for path, text in ((args.summary, f"{json.dumps(summary, indent=2)}\n"), (args.out, "")):
        if path:
            with write_whole(path) as file:
                file.write(text.encode())
    print(f"0 detections in {args.out}: {plan['why']}", file=sys.stderr)


def _counting(detections: Iterable[Detection], kinds: Counter[str]) -> Iterator[Detection]:
    """Pass the detections on, and count in `kinds` the new events and the templates that found their own event."""
    for found in detections:
        kinds["own" if is_self_match(found.ncc, found.time_ns, found.template_time_ns) else "new"] += 1
        yield found


def _describe(summary: dict[str, Any], kinds: Counter[str], out: Path, wall_seconds: float) -> str:
    """Return the lines that tell the user what a replay found, what work it did and what data it dropped."""
    from detector.search.stats import describe_drops

    stages = ", ".join(f"{stage} {taken:.2f}" for stage, taken in summary["seconds"].items() if taken >= 0.005)
    own = counted(kinds["own"], "template that found itself", "templates that found themselves")
    share = summary["pairs_correlated"] / max(1, summary["pairs"])
    lines = [
        f"{summary['detections']} detections in {out}",
        f"{counted(kinds['new'], 'new event')}, and {own}",
        f"work: {counted(summary['windows'], 'hop')} through the data, which make"
        f" {counted(summary['pairs'], 'pair')} of a hop and a template, {share:.1%} of them correlated",
        f"plan: {summary['plan']['why']}",
        f"time: {wall_seconds:.1f} s; by stage, over all threads: {stages}",
    ]
    lines += [f"{counted(summary['gaps'], 'gap')} in the data"] if summary["gaps"] else []
    lines += [f"dropped: {drops}"] if (drops := describe_drops(summary)) else []
    return "\n".join(lines)
