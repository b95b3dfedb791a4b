"""`wavehash templates build` and `wavehash templates info`."""

import argparse
from pathlib import Path

from detector.cli.options import Commands, add_command, add_config, add_data, config_of, progress_bar
from detector.files import refuse_overwriting, write_whole
from detector.timebase import format_time


def register(commands: Commands) -> None:
    group = commands.add_parser("templates", help="Build or inspect a template library.")
    actions = group.add_subparsers(title="commands", metavar="COMMAND", required=True)
    parser = add_command(actions, "build", build)
    add_config(parser)
    parser.add_argument("--catalog", type=Path, required=True, metavar="FILE", help="CSV or QuakeML")
    add_data(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="LIBRARY")
    parser.add_argument("--model", type=Path, metavar="ENCODER.onnx", help="default: the shipped encoder")
    parser = add_command(actions, "info", info)
    parser.add_argument("library", type=Path, metavar="LIBRARY")
    parser.add_argument("--list", action="store_true", help="also print a line for each template")


def build(args: argparse.Namespace) -> None:
    """Cut a catalogue's events from waveform files into a library."""
    config = config_of(args)
    from detector.hashing.encoder import SHIPPED, Encoder
    from detector.library.build import build_library
    from detector.library.catalog import read_catalog
    from detector.library.storage import save_library
    from detector.sources.archive import Archive

    events, archive = read_catalog(args.catalog), Archive(args.data)
    encoder = Encoder.from_file(args.model or SHIPPED)
    refuse_overwriting([args.out], [args.config, args.catalog, args.model, *archive.files])
    with write_whole(args.out) as file, progress_bar("cutting", len(events), unit=" events", delay=2) as bar:
        library = build_library(config, events, str(args.catalog), archive, encoder, bar.update)
        save_library(library, file)
    print(f"{args.out}: {len(library.ids)} templates from {len(events)} events, on {len(library.channels)} channels")


def info(args: argparse.Namespace) -> None:
    """Describe a library."""
    import numpy as np

    from detector.hashing.encoder import Encoder
    from detector.library.storage import FORMAT_VERSION, load_library

    library = load_library(args.library)
    metadata = Encoder(library.encoder, f"{library.name}: its encoder").metadata
    facts = {
        "format": FORMAT_VERSION,
        "templates": len(library.ids),
        "events": f"{format_time(int(library.event_ns.min()))} to {format_time(int(library.event_ns.max()))}",
        **library.conditioning.by_key(),
        "longest moveout": f"{library.offset.max() / library.conditioning.sampling_rate:g} s",
        "encoder recipe": metadata.get("wavehash.recipe", "not recorded"),
        "encoder data": metadata.get("wavehash.data", "not recorded"),
        "channels": len(library.channels),
    }
    for name, value in facts.items():
        print(f"{name + ':':17} {value}")
    for channel, count in zip(library.channels, np.bincount(library.channel), strict=False):
        print(f"  {channel:15} in {count} templates")
    if args.list:
        for name, event_ns, traces in zip(library.ids, library.event_ns, np.diff(library.first_trace), strict=True):
            print(f"{format_time(int(event_ns))}  {traces:3} channels  {name}")
