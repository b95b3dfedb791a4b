"""This module defines `wavehash relocate`, which locates detections by double differences."""

import argparse
from pathlib import Path

from detector.core.io.files import refuse_overwriting, write_whole
from wavehash.cli.detections import add_detections, add_least_ncc, data_to_correlate, input_files
from wavehash.cli.options import Commands, add_command, add_config, add_stations, config_of
from wavehash.workflows.detections import read_detections


def register(commands: Commands) -> None:
    parser = add_command(commands, "relocate", relocate)
    add_config(parser)
    add_detections(parser)
    add_stations(parser, "with the sensors' coordinates", required=True)
    parser.add_argument("--out", type=Path, required=True, metavar="CATALOG.csv")
    add_least_ncc(parser, "a differential time")


def relocate(args: argparse.Namespace) -> None:
    """Locate detections relative to their templates, by double differences in a uniform medium."""
    config = config_of(args)
    from detector.analysis.export.detection_files import write_rows
    from detector.catalog.stations import read_stations
    from detector.templates.arrivals import speeds_of
    from wavehash.workflows.relocate import relocate_detections

    speeds, stations, searched = speeds_of(config.medium), read_stations(args.stations), data_to_correlate(args)
    refuse_overwriting([args.out], input_files(args, searched))
    with write_whole(args.out) as file:
        detections = read_detections(args.detections)
        result = relocate_detections(detections, str(args.detections), searched, stations, speeds, args.min_ncc)
        write_rows(result.rows(), file)
    print(f"{args.out}: {result.describe()}")
    if not searched:
        print("Each was compared with its own template only. Give --templates and --data to compare it with several.")
