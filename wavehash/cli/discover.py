"""This module defines `wavehash discover`, which finds repeating events without templates."""

import argparse
from importlib.util import find_spec
from pathlib import Path

from detector.core.io.errors import InputError
from detector.core.io.files import refuse_overwriting, write_whole
from wavehash.cli.options import (
    Commands,
    add_cluster,
    add_command,
    add_config,
    add_data,
    add_model,
    add_span,
    config_of,
    missing_extra,
    within,
)


def register(commands: Commands) -> None:
    parser = add_command(commands, "discover", discover)
    add_config(parser)
    add_data(parser)
    parser.add_argument(
        "--out", type=Path, required=True, metavar="CATALOG.csv", help="the catalogue of events to write"
    )
    add_model(parser)
    parser.add_argument(
        "--index",
        type=Path,
        metavar="INDEX",
        help="use the codes from 'wavehash index', or from a state folder, instead of encoding the data",
    )
    add_span(parser)
    parser.add_argument(
        "--candidates",
        type=within(1, 10**8),
        default=10_000,
        metavar="N",
        help="the number of similar pairs to check by correlation; default: 10000",
    )
    parser.add_argument(
        "--allow",
        choices=["hum", "coda", "noise"],
        action="append",
        default=[],
        help="keep this kind of signal, which is otherwise rejected; may be repeated",
    )
    add_cluster(parser)


def discover(args: argparse.Namespace) -> None:
    """Find repeating events in waveform files, without any template."""
    config = config_of(args).without_phases()
    if args.index and (args.model or args.start or args.end):
        raise InputError("an index has its own encoder and time span, so --index excludes --model, --start and --end")
    if (args.workers or args.scheduler is not None) and not find_spec("distributed"):
        raise missing_extra("work on a cluster", ModuleNotFoundError(name="distributed"), "dask")
    from detector.analysis.export.detection_files import write_rows
    from detector.learning.discovery.index import index_file
    from detector.waveforms.files.archive import Archive
    from wavehash.workflows.discover import discover_events

    archive = Archive(args.data, config, span_ns := (args.start, args.end))
    refuse_overwriting(
        [args.out], [args.config, args.model, args.index and index_file(args.index), *archive.recordings]
    )
    with write_whole(args.out) as file:
        found = discover_events(
            config,
            archive,
            span_ns,
            model=args.model,
            index=args.index,
            most_pairs=args.candidates,
            allowed=args.allow,
            cluster=(args.workers, args.scheduler),
        )
        write_rows(found.rows(config), file)
    print(f"{args.out}: {found.describe()}")
