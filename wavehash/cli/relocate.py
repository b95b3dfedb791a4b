"""`wavehash relocate`."""

import argparse
from pathlib import Path

from detector.core.io.files import refuse_overwriting, write_whole
from wavehash.cli.detections import (
    add_detections,
    add_least_ncc,
    input_files,
    pairing_of,
    read_detections,
    waveforms_of,
)
from wavehash.cli.options import Commands, add_command, add_config, add_stations, config_of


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
    from detector.analysis.relocation import double_difference
    from detector.catalog.stations import read_stations
    from detector.templates.arrivals import speeds_of

    speeds, stations, waveforms = speeds_of(config.medium), read_stations(args.stations), waveforms_of(args)
    refuse_overwriting([args.out], input_files(args, waveforms))
    with write_whole(args.out) as file:
        pairing = pairing_of(read_detections(args.detections), args, waveforms)
        result = double_difference.Relocation.of(pairing, stations, speeds)
        write_rows(result.rows(), file)
    print(f"{args.out}: {result.describe()}")
    if not waveforms:
        print("Each was compared with its own template only. Give --templates and --data to compare it with several.")
