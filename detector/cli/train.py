"""`wavehash train`."""

import argparse
from pathlib import Path

from detector.cli.options import Commands, add_command, add_config, add_data, config_of, positive, progress_bar
from detector.errors import InputError
from detector.files import refuse_overwriting, write_whole


def register(commands: Commands) -> None:
    parser = add_command(commands, "train", train)
    add_config(parser)
    add_data(parser)
    parser.add_argument("--catalog", type=Path, metavar="FILE", help="default: the data's most energetic stretches")
    parser.add_argument("--out", type=Path, required=True, metavar="ENCODER.onnx")
    parser.add_argument("--minutes", type=positive, default=5.0, metavar="M", help="default: 5")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")


def train(args: argparse.Namespace) -> None:
    """Train an encoder on a site's own waveforms, for 'templates build --model'."""
    config = config_of(args)
    try:
        from detector.training import export, recipe
    except ModuleNotFoundError as error:
        raise InputError(f"training needs {error.name}: in the source folder, run pip install '.[train]'") from None
    from detector.library.catalog import read_catalog
    from detector.sources.archive import Archive
    from detector.training.corpus import cut_corpus

    events, archive = read_catalog(args.catalog) if args.catalog else None, Archive(args.data)
    refuse_overwriting([args.out], [args.config, args.catalog, *archive.files])
    with write_whole(args.out) as file:
        corpus = cut_corpus(config, archive, events)
        with progress_bar("training", 1.0, bar_format="{l_bar}{bar}| {elapsed}<{remaining}{postfix}") as bar:

            def show(progress: float, loss: float) -> None:
                bar.set_postfix_str(f"loss {loss:.3f}", refresh=False)
                bar.update(progress - bar.n)

            network, steps = recipe.train([corpus], 60 * args.minutes, args.seed, config.threads, show)
        data = f"{len(corpus.events)} events on {corpus.events.shape[1]} channels, {archive.describe_span()}"
        file.write(export.export(network, data, steps))
    print(f"{args.out}: {steps} steps on {data}")
