"""`wavehash discover`."""

import argparse
import tempfile
from importlib.util import find_spec
from pathlib import Path

from detector.core.io.errors import InputError
from detector.core.io.files import refuse_overwriting, write_whole
from wavehash.cli.index import encode_archive
from wavehash.cli.options import (
    Commands,
    add_cluster,
    add_command,
    add_config,
    add_data,
    add_model,
    add_span,
    advance,
    config_of,
    missing_extra,
    progress_bar,
    share_bar,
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
    from detector.learning.discovery import candidates, index
    from detector.learning.discovery import discover as discovery
    from detector.templates.attainable import check_enough_channels, usable_channels
    from detector.waveforms.files.archive import Archive

    archive = Archive(args.data, config, (args.start, args.end))
    refuse_overwriting(
        [args.out], [args.config, args.model, args.index and index.index_file(args.index), *archive.recordings]
    )
    check_enough_channels(usable_channels(archive, config), config, archive.name, "discovery")
    with write_whole(args.out) as file, tempfile.TemporaryFile() as spool:
        if not args.index:
            encode_archive(args, config, archive, spool)
        codes = index.open_index(args.index) if args.index else index.read_index(spool, archive.name)
        codes.check_fits(config)
        check_enough_channels(codes.manifest.channels, config, codes.name, "discovery")
        with share_bar("all pairs") as bar:
            hops = candidates.candidates(codes, config, args.candidates, (args.workers, args.scheduler), advance(bar))
        with progress_bar("confirming", len(hops), unit=" pairs", delay=2) as bar:
            found = discovery.discover(hops, config, archive, args.allow, bar.update)
        write_rows(found.rows(config), file)
    print(f"{args.out}: {found.describe()}")
