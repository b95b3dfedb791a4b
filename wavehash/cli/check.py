"""This module defines `wavehash check`, which looks for faults in a configuration and its inputs."""

import argparse

from detector.core.io.errors import InputError, counted
from wavehash.cli.options import (
    Commands,
    add_catalog,
    add_command,
    add_config,
    add_data,
    add_library,
    add_stations,
    catalog_of,
    config_of,
    positive,
)


def register(commands: Commands) -> None:
    parser = add_command(commands, "check", check)
    add_config(parser)
    add_library(parser, required=False)
    add_data(parser, required=False)
    add_catalog(parser, required=False)
    add_stations(parser, "to check that every channel has coordinates")
    parser.add_argument(
        "--source",
        action="append",
        metavar="URL",
        help="a live source to listen to; may be repeated; without --data, the default is service.source",
    )
    parser.add_argument(
        "--seconds",
        type=positive,
        default=30.0,
        metavar="S",
        help="the longest time to listen to a source; default: 30",
    )


def check(args: argparse.Namespace) -> None:
    """Say what is wrong with a configuration and its inputs, before a long run."""
    config = config_of(args)
    if args.source and not args.templates:
        raise InputError("--source needs --templates, which says what to ask it for")
    from detector.catalog.stations import read_stations
    from detector.templates.storage import load_library
    from detector.waveforms.files.archive import Archive
    from wavehash.workflows.check import check_inputs

    levels = check_inputs(
        config,
        lambda finding: print(f"{finding.level:8}{finding.text}", flush=True),
        read_library=lambda: load_library(args.templates) if args.templates else None,
        read_data=lambda: Archive(args.data, config) if args.data else None,
        read_stations=lambda: read_stations(args.stations) if args.stations else None,
        read_catalog=lambda: catalog_of(args) if args.catalog else None,
        listen_seconds=args.seconds if args.source or not args.data else None,
    )
    if levels["error"]:
        errors, warnings = (counted(levels[level], level) for level in ("error", "warning"))
        raise InputError(f"{args.config}: {errors} and {warnings}, listed above")
