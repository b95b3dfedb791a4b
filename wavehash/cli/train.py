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
from wavehash.workflows.progress import share_bar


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
    config, seed = config_of(args), args.seed % 2**32
    try:
        from detector.learning.training import curves, job, loop, site
    except ModuleNotFoundError as error:
        raise missing_extra("training", error, "train") from None
    from detector.catalog.stations import read_stations
    from detector.hashing.encoder import SHIPPED, Encoder
    from detector.waveforms.files.archive import Archive

    device, ours = loop.set_up(config.device, config.threads, seed), args.recipe != "paper"
    start = Encoder.from_file(args.model or SHIPPED) if args.model or (ours and not args.from_scratch) else None
    events, name = catalog_of(args) if args.catalog else (None, "the energy trigger")
    archive = Archive(args.data, config)
    picture, checkpoint = beside(args.out, ".png"), beside(args.out, ".checkpoint")
    inputs = [args.config, *catalog_files(args), args.stations, args.model, *archive.recordings]
    refuse_overwriting([args.out, picture, checkpoint], inputs)
    with write_whole(args.out) as file, write_whole(picture) as drawing:
        corpus = site.cut_corpus(
            config, archive, events, name, taught=ours, stations=args.stations and read_stations(args.stations)
        )
        training = job.Job(args.recipe, corpus, start, device, seed)
        with share_bar(f"training on {device}") as bar:

            def show(progress: float, loss: float) -> None:
                bar.set_postfix_str(f"loss {loss:.3f}", refresh=False)
                bar.update(progress - bar.n)

            history = training.run(loop.Budget(60 * args.minutes, args.steps), checkpoint, show)
        data = (
            f"{len(corpus.events)} {'events' if args.catalog else 'triggers'} on {corpus.events.shape[1]} channels"
            f" and {len(corpus.repeats)} repeats, {archive.describe_span()}"
        )
        file.write(training.export(history, data))
        curves.draw_curves(history, args.recipe, drawing)
    checkpoint.unlink(missing_ok=True)
    events_are = "from the catalogue" if args.catalog else "that an energy trigger found"
    print(
        f"{args.out}: trained for {counted(history.steps, 'step')} on {counted(len(corpus.events), 'event')}"
        f" {events_are} and {counted(len(corpus.repeats), 'repeat')} of them\n"
        f"data: {counted(corpus.events.shape[1], 'channel')}, {archive.describe_span()}\n"
        f"{picture}: the learning curves"
    )
