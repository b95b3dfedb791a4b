"""This module defines `wavehash backfill`, which searches files for the times that a daemon has missed."""

import argparse
from pathlib import Path

from detector.core.datatypes.timebase import NS, format_time
from detector.core.io.errors import InputError
from wavehash.cli.learnt import add_learning_search, user_library
from wavehash.cli.options import Commands, add_command, add_config, add_data, add_span, config_of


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
    from wavehash.workflows.backfill import search_holes

    result = search_holes(config, args.state, lambda: user_library(args, config), args.data, (args.start, args.end))
    if isinstance(result, str):
        reason = "no holes to search" if result == "no holes" else "has no learnt template to search for"
        print(f"{args.state}: {reason}")
        return
    tally, holes, left, archive = result
    before, after = (sum(end - start for _, start, end in spans) / NS for spans in (holes, left))
    print(f"{tally.new} new detections, and {tally.revised} changed or retracted")
    print(f"holes, summed over the channels: {before:g} s before, and {after:g} s now")
    if before == after and not tally.doubtful_ns:
        span = " to ".join(map(format_time, holes.bounds))
        print(f"{archive.name} has none of the missing data, from {span}; it spans {archive.describe_span()}")
    if tally.doubtful_ns:
        print(
            f"Around {tally.doubtful_ns / NS:g} s of them the files lack data that the daemon had. Events were added"
            " there, but none was revised, and the holes stay. Give files of all channels, with some minutes to spare."
        )
