"""This module defines `wavehash init`, which writes a first configuration for a site."""

import argparse
import os
import sys
from pathlib import Path

from detector.core.io.errors import InputError, counted
from detector.core.io.files import write_whole
from wavehash.cli.options import (
    Commands,
    add_catalog,
    add_command,
    add_data,
    add_stations,
    catalog_of,
    positive,
    time_ns,
)


def register(commands: Commands) -> None:
    parser = add_command(commands, "init", init)
    add_data(parser)
    add_catalog(parser, required=False, purpose="the band and the windows are then fitted to the events")
    add_stations(parser, "to estimate the medium and predict arrivals")
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("config.yaml"),
        metavar="CONFIG",
        help="the file to write; default: %(default)s",
    )
    parser.add_argument("--rate", type=positive, metavar="HZ", help="the sampling rate of files that do not state it")
    parser.add_argument("--start", type=time_ns, metavar="TIME", help="the start time of files that do not state it")


def init(args: argparse.Namespace) -> None:
    """Look at waveform files and their catalogue, and write a configuration to start from."""
    if os.path.isfile(args.out) and not str(args.out).startswith("/dev/"):
        raise InputError(f"{args.out}: exists already; name another file with --out")
    if args.stations and not args.catalog:
        raise InputError("--stations needs --catalog, whose events the arrivals are predicted for")
    from detector.catalog.stations import read_stations
    from wavehash.workflows.init import ConfigAdviser

    adviser = ConfigAdviser(args.data, args.rate, args.start)
    stations = read_stations(args.stations) if args.stations else None
    catalog = catalog_of(args) if args.catalog else None
    with write_whole(args.out) as file:
        text, choices = adviser.suggest(catalog, stations)
        file.write(text.encode())
    archive = adviser.archive
    print(f"{args.out}: for {counted(len(archive.channels), 'channel')}, {archive.describe_span()}", file=sys.stderr)
    print(f"Review its settings, above all: {choices}", file=sys.stderr)
