"""This module defines `wavehash train`, which fits the network that turns waveforms into hash codes to a site."""

import argparse
from pathlib import Path

from detector.core.io.errors import counted
from detector.core.io.files import beside, refuse_overwriting, write_whole
from wavehash.cli.options import (
    Commands,
    add_catalog,
    add_command,
    add_config,
    add_data,
    add_stations,
    catalog_files,
    catalog_of,
    config_of,
    missing_extra,
    positive,
    within,
)


def register(commands: Commands) -> None:
    parser = add_command(commands, "train", train)
    add_config(parser)
    add_data(parser)
    add_catalog(parser, required=False, purpose="default: the sharpest onsets in the data")
    add_stations(parser, "to predict the P and S arrivals that have no pick")
    parser.add_argument("--out", type=Path, required=True, metavar="ENCODER.onnx")
    parser.add_argument(
        "--recipe", choices=["contrastive", "paper"], default="contrastive", help="default: contrastive"
    )
    length = parser.add_mutually_exclusive_group()
    length.add_argument("--minutes", type=positive, default=5.0, metavar="M", help="how long to train; default: 5")
    length.add_argument(
        "--steps", type=within(1, 10**12), metavar="N", help="train for N steps instead, which can be repeated exactly"
    )
    start = parser.add_mutually_exclusive_group()
    start.add_argument(
        "--model", type=Path, metavar="ENCODER.onnx", help="start from this encoder instead of the shipped one"
    )
    start.add_argument("--from-scratch", action="store_true", help="start from random weights, as recipe paper does")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")


def train(args: argparse.Namespace) -> None:
    """Train an encoder on a site's own waveforms, for 'templates build --model'."""
    config = config_of(args)
    try:
        from wavehash.workflows.train import Trainer
    except ModuleNotFoundError as error:
        raise missing_extra("training", error, "train") from None
    from detector.catalog.stations import read_stations
    from detector.waveforms.files.archive import Archive

    trainer = Trainer(config, args.recipe, args.model, from_scratch=args.from_scratch, seed=args.seed)
    catalog, archive = catalog_of(args) if args.catalog else None, Archive(args.data, config)
    picture, checkpoint = beside(args.out, ".png"), beside(args.out, ".checkpoint")
    inputs = [args.config, *catalog_files(args), args.stations, args.model, *archive.recordings]
    refuse_overwriting([args.out, picture, checkpoint], inputs)
    with write_whole(args.out) as file, write_whole(picture) as drawing:
        counts = trainer.train(
            archive,
            catalog,
            args.stations and read_stations(args.stations),
            seconds=60 * args.minutes,
            steps=args.steps,
            checkpoint=checkpoint,
            encoder_file=file,
            picture_file=drawing,
        )
    checkpoint.unlink(missing_ok=True)
    events_are = "from the catalogue" if args.catalog else "that an energy trigger found"
    print(
        f"{args.out}: trained for {counted(counts.steps, 'step')} on {counted(counts.events, 'event')}"
        f" {events_are} and {counted(counts.repeats, 'repeat')} of them\n"
        f"data: {counted(counts.channels, 'channel')}, {archive.describe_span()}\n"
        f"{picture}: the learning curves"
    )
