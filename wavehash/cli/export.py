"""This module defines `wavehash export`, which writes detections in other programs' formats."""

import argparse
import sys
from contextlib import ExitStack
from pathlib import Path

from detector.core.io.errors import InputError, counted
from detector.core.io.files import refuse_overwriting, write_whole
from wavehash.cli.detections import add_detections, add_least_ncc, data_to_correlate, input_files
from wavehash.cli.options import Commands, add_command, add_optional_config, add_stations, optional_config
from wavehash.workflows.detections import read_detections

_CATALOGUES, _FOLDERS = ("csv", "quakeml"), ("hypodd", "growclust")


def register(commands: Commands) -> None:
    parser = add_command(commands, "export", export)
    add_detections(parser)
    parser.add_argument("--format", choices=["jsonl", *_CATALOGUES, *_FOLDERS], required=True)
    parser.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="PATH",
        help="the file to write, or a folder for hypodd and growclust",
    )
    add_stations(parser, "for the stations' file of hypodd and growclust")
    parser.add_argument(
        "--locations",
        type=Path,
        metavar="CATALOG",
        help="relocated hypocentres to use in csv and quakeml, as from 'relocate'",
    )
    add_least_ncc(parser, "a pick or a differential time")
    add_optional_config(parser)


def export(args: argparse.Namespace) -> None:
    """Write a state folder's or a replay's detections in another format."""
    if args.locations and args.format not in _CATALOGUES:
        raise InputError(f"--locations serves only the formats {' and '.join(_CATALOGUES)}")
    if args.format in _FOLDERS:
        _export_times(args)
        return
    if args.templates or args.data or args.stations:
        raise InputError(f"--templates, --data and --stations serve only the formats {' and '.join(_FOLDERS)}")
    from detector.analysis.export.detection_files import write_csv, write_jsonl
    from detector.analysis.export.quakeml import write_quakeml
    from detector.analysis.relocation.locations import Locations

    refuse_overwriting([args.out], input_files(args, None))
    detections, locations = read_detections(args.detections), args.locations and Locations(args.locations)
    if locations:
        detections = locations.checked(detections)
    with write_whole(args.out) as file:
        if args.format == "quakeml":
            rate = config.sampling_rate if (config := optional_config(args)) else None
            count = write_quakeml(detections, file, args.min_ncc, locations, rate)
        else:
            count = write_csv(detections, file, locations) if args.format == "csv" else write_jsonl(detections, file)
    relocated = f", {locations.relocated} of them relocated" if locations else ""
    print(f"{count} detections in {args.out}{relocated}", file=sys.stderr)


def _export_times(args: argparse.Namespace) -> None:
    """Write the folder of input files for hypoDD or GrowClust, with the differential times."""
    from detector.analysis.export.relocators import LAYOUTS, relocator_files
    from detector.analysis.relocation.picks import TravelTimes
    from detector.catalog.stations import read_stations
    from wavehash.workflows.relocate import differential_times

    stations, searched = args.stations and read_stations(args.stations), data_to_correlate(args)
    layout, detections, travel = LAYOUTS[args.format], read_detections(args.detections), None
    if layout.takes_picks:
        travel = TravelTimes(args.min_ncc, searched.library if searched else None)
        detections = travel.noting(detections)
    pairing = differential_times(detections, str(args.detections), searched, args.min_ncc)
    files = relocator_files(pairing, layout, stations, travel)
    refuse_overwriting([args.out / name for name in files], input_files(args, searched))
    with ExitStack() as stack:
        for name, content in files.items():
            stack.enter_context(write_whole(args.out / name)).write(content)
    lacking = "" if stations else f"; {layout.stations} needs --stations"
    print(f"{counted(len(pairing.nodes), 'event')} in {args.out}: {', '.join(files)}{lacking}", file=sys.stderr)
    templates = int(pairing.is_template.sum())
    new = counted(len(pairing.nodes) - templates, "new event")
    print(f"These are {new} and {counted(templates, 'template')}.", file=sys.stderr)
