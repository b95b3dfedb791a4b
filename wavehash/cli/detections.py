"""This module defines and opens the arguments of the commands that read detections."""

import argparse
from pathlib import Path

from detector.core.io.errors import InputError
from wavehash.cli.options import add_data, add_library, optional_config, within
from wavehash.workflows.detections import SearchedData, detection_files, open_searched_data


def add_detections(parser: argparse.ArgumentParser) -> None:
    """Add the argument that names the detections, and the optional --templates and --data that they came from."""
    parser.add_argument(
        "detections", type=Path, metavar="STATE_DIR|FILE.jsonl", help="a daemon's state folder, or a replay's output"
    )
    add_library(parser, required=False)
    add_data(parser, required=False)


def add_least_ncc(parser: argparse.ArgumentParser, subject: str) -> None:
    parser.add_argument(
        "--min-ncc",
        type=within(0.0, 1.0),
        default=0.5,
        metavar="NCC",
        help=f"the lowest correlation of {subject} that is used; default: 0.5",
    )


def input_files(args: argparse.Namespace, searched: SearchedData | None) -> list[Path | None]:
    """Return the files that the command reads, which its output must not overwrite."""
    named = (getattr(args, name, None) for name in ("config", "templates", "stations", "locations"))
    return [*detection_files(args.detections), *named, *(searched.archive.recordings if searched else [])]


def searched_data(args: argparse.Namespace) -> SearchedData | None:
    """Open the recordings of --data with the library of --templates, or return None without --data."""
    if not args.data:
        return None
    if not args.templates:
        raise InputError("--data needs --templates: the library that the detections were made with")
    from detector.templates.storage import load_library

    library = load_library(args.templates)
    return open_searched_data(optional_config(args), library, args.data)


def data_to_correlate(args: argparse.Namespace) -> SearchedData | None:
    """Open the recordings of --data with the library of --templates, or return None if neither flag is given.

    Either flag alone is refused, because measuring differential times needs both.
    """
    if args.templates and not args.data:
        raise InputError("--templates needs --data here: differential times are measured on the waveforms")
    return searched_data(args)
