"""This module defines `wavehash report`, which writes detections as an HTML page."""

import argparse
from pathlib import Path

from detector.core.io.files import refuse_overwriting, write_whole
from wavehash.cli.detections import add_detections, input_files, searched_data
from wavehash.cli.options import Commands, add_command, add_stations, optional_config


def register(commands: Commands) -> None:
    parser = add_command(commands, "report", report)
    add_detections(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="FILE.html")
    parser.add_argument("--locations", type=Path, metavar="CATALOG", help="from 'relocate', to show on the map")
    add_stations(parser, "to show on the map")
    parser.add_argument("--config", type=Path, metavar="CONFIG", help="the run's, to show its settings and read --data")


def report(args: argparse.Namespace) -> None:
    """Show a state folder's or a replay's detections as one HTML page."""
    from detector.catalog.stations import read_stations
    from detector.templates.storage import load_library
    from wavehash.workflows.report import report_page

    searched, config = searched_data(args), optional_config(args)
    library = searched.library if searched else args.templates and load_library(args.templates)
    stations = args.stations and read_stations(args.stations)
    refuse_overwriting([args.out], input_files(args, searched))
    with write_whole(args.out) as file:
        page, count = report_page(config, library, args.detections, searched, stations, args.locations)
        file.write(page)
    print(f"{args.out}: {count} detections")
