"""This module defines `wavehash backfill`, which searches files for the times that a daemon has missed."""

import argparse
from pathlib import Path

from detector.core.datatypes.timebase import NS, format_time
from detector.core.io.errors import InputError
from wavehash.cli.learnt import add_learning_search, user_library
from wavehash.cli.options import Commands, add_command, add_config, add_data, add_span, config_of
from wavehash.workflows.progress import advance, share_bar


def register(commands: Commands) -> None:
    parser = add_command(commands, "backfill", backfill)
    add_config(parser)
    add_learning_search(parser)
    parser.add_argument("--state", type=Path, required=True, metavar="DIR", help="the daemon's state folder")
    add_data(parser)
    add_span(parser)


def backfill(args: argparse.Namespace) -> None:
    """Search a state folder's holes in waveform files. Its daemon may be running."""
    config = config_of(args)
    if args.start is not None and args.end is not None and args.start >= args.end:
        raise InputError(f"the start, {format_time(args.start)}, is not before the end")
    from detector.daemon.searches import backfill
    from detector.daemon.searches.sweep import margin_ns
    from detector.daemon.state.store import is_in_use, open_store
    from detector.search.search import Search
    from detector.waveforms.files.archive import Archive

    with open_store(args.state, as_guest=True) as store:
        if not (library := backfill.daemons_library(args.state, config, user_library(args, config))):
            print(f"{args.state}: has no learnt template to search for")
            return
        search, running = Search(config, library), is_in_use(args.state)
        if not (holes := backfill.wanted(store, search, args.start, args.end, running=running)):
            print(f"{args.state}: no holes to search")
            return
        (start_ns, end_ns), margin = holes.bounds, 2 * margin_ns(search)
        archive = Archive(args.data, config, (start_ns - margin, end_ns + margin))
        with share_bar("backfill") as bar:
            tally = backfill.backfill(store, args.state, search, holes, archive, advance(bar))
        left = holes - store.searched.touching(holes.channels, start_ns, end_ns)
    before, after = (sum(end - start for _, start, end in spans) / NS for spans in (holes, left))
    print(f"{tally.new} new detections, and {tally.revised} changed or retracted")
    print(f"holes, summed over the channels: {before:g} s before, and {after:g} s now")
    if before == after and not tally.doubtful_ns:
        span = f"{format_time(start_ns)} to {format_time(end_ns)}"
        print(f"{archive.name} has none of the missing data, from {span}; it spans {archive.describe_span()}")
    if tally.doubtful_ns:
        print(
            f"Around {tally.doubtful_ns / NS:g} s of them the files lack data that the daemon had. Events were added"
            " there, but none was revised, and the holes stay. Give files of all channels, with some minutes to spare."
        )
