"""This module defines `wavehash index`, which stores hash codes of recordings, and `wavehash search` over them."""

import argparse
from pathlib import Path

from detector.core.datatypes.timebase import compact_time
from detector.core.io.errors import counted
from detector.core.io.files import refuse_overwriting, write_whole
from wavehash.cli.options import (
    Commands,
    add_catalog,
    add_command,
    add_config,
    add_data,
    add_model,
    add_span,
    add_stations,
    catalog_files,
    catalog_of,
    config_of,
    time_ns,
    within,
)


def register(commands: Commands) -> None:
    parser = add_command(commands, "index", index)
    add_config(parser)
    add_data(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="INDEX")
    add_model(parser)
    add_span(parser)

    parser = add_command(commands, "search", search)
    add_config(parser)
    parser.add_argument(
        "--index", type=Path, required=True, metavar="INDEX", help="the file from 'wavehash index', or a state folder"
    )
    events = parser.add_mutually_exclusive_group(required=True)
    events.add_argument(
        "--time", type=time_ns, metavar="TIME", help="the time at which to cut the event on every channel"
    )
    add_catalog(events, required=False, purpose="instead of --time, to search for each of its events")
    add_stations(parser, "to predict the P and S arrivals that have no pick")
    add_data(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="FILE.jsonl")
    parser.add_argument(
        "--candidates",
        type=within(1, 10**7),
        default=1000,
        metavar="N",
        help="the number of places to correlate for each event; default: 1000",
    )


def index(args: argparse.Namespace) -> None:
    """Store the codes of an archive's waveforms in an index, for 'search' and 'discover'."""
    config = config_of(args)
    from detector.waveforms.files.archive import Archive
    from wavehash.workflows.discover import encode_archive

    archive = Archive(args.data, config, span_ns := (args.start, args.end))
    refuse_overwriting([args.out], [args.config, args.model, *archive.recordings])
    with write_whole(args.out) as file:
        manifest = encode_archive(config, archive, span_ns, args.model, file)
    print(f"{args.out}: {counted(manifest.windows, 'data window')} of {counted(len(manifest.channels), 'channel')}")


def search(args: argparse.Namespace) -> None:
    """Find an event's repeats in an index, and confirm them by correlation."""
    config = config_of(args) if args.catalog else config_of(args).without_phases()
    from detector.catalog.event import Event
    from detector.catalog.stations import read_stations
    from detector.learning.discovery.index import index_file, open_index
    from detector.waveforms.files.archive import Archive
    from wavehash.workflows.index_search import write_repeats

    codes = open_index(args.index)
    codes.check_fits(config)
    catalog = catalog_of(args) if args.catalog else ([Event(compact_time(args.time), args.time)], "--time")
    archive = Archive(args.data, config)
    refuse_overwriting(
        [args.out], [args.config, index_file(args.index), *catalog_files(args), args.stations, *archive.recordings]
    )
    with write_whole(args.out) as file:
        stations = args.catalog and args.stations and read_stations(args.stations)
        count = write_repeats(config, codes, catalog, archive, stations, args.candidates, file)
    print(f"{count} detections in {args.out}")
