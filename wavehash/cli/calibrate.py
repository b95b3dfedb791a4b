"""`wavehash templates calibrate`."""

import argparse
from pathlib import Path

from detector.core.io.files import sole_editor, write_whole
from wavehash.cli.options import Commands, add_command, add_config, add_data, config_of


def register(actions: Commands) -> None:
    parser = add_command(actions, "calibrate", calibrate)
    add_config(parser)
    parser.add_argument("--templates", type=Path, required=True, metavar="LIBRARY", help="the library to change")
    add_data(parser)


def calibrate(args: argparse.Namespace) -> None:
    """Measure the mean and the spread of the Hamming distances in your data, for --mode paper."""
    config = config_of(args)
    from detector.templates import storage
    from detector.templates.calibration import calibrated
    from detector.waveforms.files.archive import Archive

    with sole_editor(args.templates):
        old = storage.load_library(args.templates)
        library = calibrated(old, config, Archive(args.data, config))
        with write_whole(args.templates) as file:
            storage.save_library(library, file)
    new, was = library.calibration, old.calibration
    print(
        f"{args.templates}: mu {new.mean:.2f} and sigma {new.deviation:.2f} bits;"
        f" they were {was.mean:.2f} and {was.deviation:.2f}"
    )
