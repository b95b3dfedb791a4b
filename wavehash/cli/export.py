"""This module defines `wavehash export`, which writes detections in other programs' formats."""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path

from detector.analysis.export.selection import Selection
from detector.core.datatypes.detection import Detection
from detector.core.io.errors import InputError, counted
from detector.core.io.files import refuse_overwriting, write_whole
from wavehash.cli.detections import add_detections, add_least_ncc, data_to_correlate, input_files
from wavehash.cli.options import Commands, add_command, add_optional_config, add_stations, optional_config, time_ns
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
    chosen = parser.add_argument_group("choosing detections")
    chosen.add_argument("--threshold", type=float, metavar="NCC", help="keep those whose ncc is at least this")
    chosen.add_argument("--min-magnitude", type=float, metavar="M", help="keep those of at least this magnitude")
    chosen.add_argument("--max-magnitude", type=float, metavar="M", help="keep those of at most this magnitude")
    chosen.add_argument(
        "--start", type=time_ns, dest="since", metavar="TIME", help="keep those from this time on (UTC)"
    )
    chosen.add_argument("--end", type=time_ns, dest="until", metavar="TIME", help="keep those before this time (UTC)")
    chosen.add_argument(
        "--template-ids", nargs="+", action="extend", metavar="ID", help="keep those of these templates"
    )


def _chosen_detections(args: argparse.Namespace) -> Iterator[Detection]:
    selection = Selection(
        threshold=args.threshold,
        min_magnitude=args.min_magnitude,
        max_magnitude=args.max_magnitude,
        start_ns=args.since,
        end_ns=args.until,
        templates=args.template_ids and frozenset(args.template_ids),
    )
    return selection.chosen(read_detections(args.detections))


def export(args: argparse.Namespace) -> None:
    """Write a state folder's or a replay's detections in another format."""
    if args.locations and args.format not in _CATALOGUES:
        raise InputError(f"--locations serves only the formats {' and '.join(_CATALOGUES)}")
    if args.format in _FOLDERS:
        _export_times(args)
        return
    if args.templates or args.data or args.stations:
        raise InputError(f"--templates, --data and --stations serve only the formats {' and '.join(_FOLDERS)}")
    from detector.analysis.relocation.locations import Locations
    from wavehash.workflows.export import write_catalog

    refuse_overwriting([args.out], input_files(args, None))
    detections, locations = _chosen_detections(args), args.locations and Locations(args.locations)
    with write_whole(args.out) as file:
        rate = config.sampling_rate if args.format == "quakeml" and (config := optional_config(args)) else None
        count = write_catalog(detections, file, args.format, locations, args.min_ncc, rate)
    relocated = f", {locations.relocated} of them relocated" if locations else ""
    print(f"{count} detections in {args.out}{relocated}", file=sys.stderr)


def _export_times(args: argparse.Namespace) -> None:
    """Write the folder of input files for hypoDD or GrowClust, with the differential times."""
    from detector.catalog.stations import read_stations
    from wavehash.workflows.export import relocator_input, write_folder

    stations, searched = args.stations and read_stations(args.stations), data_to_correlate(args)
    detections = _chosen_detections(args)
    made = relocator_input(detections, str(args.detections), args.format, searched, stations, args.min_ncc)
    refuse_overwriting([args.out / name for name in made.files], input_files(args, searched))
    write_folder(args.out, made.files)
    events, new = counted(made.new_events + made.templates, "event"), counted(made.new_events, "new event")
    lacking = f"; {made.missing} needs --stations" if made.missing else ""
    print(f"{events} in {args.out}: {', '.join(made.files)}{lacking}", file=sys.stderr)
    print(f"These are {new} and {counted(made.templates, 'template')}.", file=sys.stderr)
