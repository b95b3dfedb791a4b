"""This module defines `wavehash evaluate`, which compares the faster searches with a plain matched filter."""

import argparse
from pathlib import Path

from detector.core.io.files import refuse_overwriting, write_whole
from wavehash.cli.options import Commands, add_command, add_config, add_data, add_library, add_span, config_of


def register(commands: Commands) -> None:
    parser = add_command(commands, "evaluate", evaluate)
    add_config(parser)
    add_library(parser)
    add_data(parser)
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="the folder for the table and the figure"
    )
    add_span(parser)


def evaluate(args: argparse.Namespace) -> None:
    """Compare the faster search settings with a plain matched filter: the events they find, and their cost."""
    config = config_of(args)
    from detector.templates.edit import fitted
    from detector.templates.storage import load_library
    from detector.waveforms.files.archive import Archive
    from wavehash.workflows.evaluate import evaluate_settings

    library = fitted(load_library(args.templates), config)
    archive = Archive(args.data, config)
    outputs = [args.out / "evaluation.json", args.out / "evaluation.png"]
    refuse_overwriting(outputs, [args.config, args.templates, *archive.recordings])
    with write_whole(outputs[0]) as figures, write_whole(outputs[1]) as picture:
        result = evaluate_settings(config, library, archive, (args.start, args.end), figures, picture)
    print(f"{result.table()}\n\n{outputs[1]}: the plots")
