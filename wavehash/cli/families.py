"""This module defines `wavehash families`, which groups events with similar waveforms."""

import argparse
from pathlib import Path

from detector.core.io.errors import InputError, counted
from detector.core.io.files import refuse_overwriting, write_whole
from wavehash.cli.detections import input_files, searched_data
from wavehash.cli.options import Commands, add_command, add_config, add_data, add_library, config_of, within
from wavehash.workflows.detections import read_detections


def register(commands: Commands) -> None:
    parser = add_command(commands, "families", families)
    add_config(parser)
    add_library(parser)
    parser.add_argument(
        "--detections",
        type=Path,
        metavar="STATE_DIR|FILE.jsonl",
        help="group these detections instead of the templates; needs --data",
    )
    add_data(parser, required=False)
    parser.add_argument("--out", type=Path, required=True, metavar="FILE.csv")
    parser.add_argument(
        "--distance",
        type=within(0.0, 64.0),
        metavar="BITS",
        help="link events whose codes differ in at most so many bits, on average over the channels; default: 14",
    )
    parser.add_argument(
        "--confirm",
        type=within(0.0, 1.0),
        metavar="NCC",
        help="link events only if they also reach this mean correlation",
    )


def families(args: argparse.Namespace) -> None:
    """Group a library's templates, or detections, into families of similar waveforms."""
    config = config_of(args)
    if bool(args.detections) != bool(args.data):
        raise InputError("--detections and --data go together")
    from detector.analysis.export.detection_files import write_rows
    from detector.templates.storage import load_library
    from wavehash.workflows.families import group_events

    searched = searched_data(args)
    library = searched.library if searched else load_library(args.templates)
    refuse_overwriting([args.out], input_files(args, searched))
    with write_whole(args.out) as file:
        detected = (read_detections(args.detections), searched.archive) if searched else None
        grouped = group_events(config, library, detected, args.distance, args.confirm)
        write_rows(grouped.rows(), file)
    numbers = grouped.numbers
    groups = counted(numbers.max(), "family", "families")
    print(f"{args.out}: {(numbers > 0).sum()} of {counted(len(numbers), 'event')} in {groups}")
