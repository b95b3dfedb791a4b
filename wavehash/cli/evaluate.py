"""This module defines `wavehash evaluate`, which compares the faster searches with a plain matched filter."""

import argparse
import json
from pathlib import Path

from detector.core.io.files import refuse_overwriting, write_whole
from wavehash.cli.options import Commands, add_command, add_config, add_data, add_library, add_span, config_of
from wavehash.workflows.progress import advance, share_bar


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
    from detector.analysis.search_quality import comparison, hash_quality, plot
    from detector.templates.edit import fitted
    from detector.templates.storage import load_library
    from detector.waveforms.files.archive import Archive

    library = fitted(load_library(args.templates), config)
    archive = Archive(args.data, config)
    outputs = [args.out / "evaluation.json", args.out / "evaluation.png"]
    refuse_overwriting(outputs, [args.config, args.templates, *archive.recordings])
    with write_whole(outputs[0]) as figures, write_whole(outputs[1]) as picture:
        with share_bar("evaluate", len(comparison.settings(config, library))) as bar:

            def show(setting: str, share: float) -> None:
                bar.set_postfix_str(setting, refresh=False)
                advance(bar)(share)

            result = comparison.evaluate(config, library, archive, (args.start, args.end), show)
        figures.write(f"{json.dumps(result.to_dict(), indent=2)}\n".encode())
        pairs, balance = hash_quality.template_pairs(library), hash_quality.bit_balance(library)
        stability = hash_quality.shift_stability(config, library, archive, result.reference.new)
        plot.draw(result, pairs, balance, stability, library.calibration.mean, picture)
    print(f"{result.table()}\n\n{outputs[1]}: the plots")
