"""`wavehash templates`: build, import, add, remove, calibrate, info and plot."""

import argparse
import logging
from pathlib import Path
from typing import TYPE_CHECKING

from detector.core.datatypes.timebase import format_time
from detector.core.io.files import refuse_overwriting, sole_editor, write_whole
from detector.core.io.words import counted
from wavehash.cli import calibrate, tribe
from wavehash.cli.options import (
    Commands,
    add_catalog,
    add_command,
    add_config,
    add_data,
    add_model,
    add_optional_config,
    add_stations,
    catalog_files,
    catalog_of,
    config_of,
    optional_config,
    progress_bar,
)

if TYPE_CHECKING:
    from detector.catalog.event import Event
    from detector.core.config.schema import Config
    from detector.hashing.encoder import Encoder
    from detector.templates.library import Library
    from detector.waveforms.files.archive import Archive

log = logging.getLogger("detector.api")


def register(commands: Commands) -> None:
    group = commands.add_parser("templates", help="Build, change or inspect a template library.")
    actions = group.add_subparsers(title="commands", metavar="COMMAND", required=True)
    parser = _with_events(add_command(actions, "add", add))
    parser.add_argument("--templates", type=Path, required=True, metavar="LIBRARY", help="the library to change")
    parser = add_command(actions, "remove", remove)
    parser.add_argument("library", type=Path, metavar="LIBRARY", help="the library to change")
    parser.add_argument("ids", nargs="+", metavar="ID")
    parser = _with_events(add_command(actions, "build", build))
    parser.add_argument("--out", type=Path, required=True, metavar="LIBRARY")
    add_model(parser)
    tribe.register(actions)
    calibrate.register(actions)
    parser = add_command(actions, "info", info)
    parser.add_argument("library", type=Path, metavar="LIBRARY")
    parser.add_argument("--list", action="store_true", help="also print a line for each template")
    parser = add_command(actions, "plot", plot)
    parser.add_argument("library", type=Path, metavar="LIBRARY")
    parser.add_argument("ids", nargs="*", metavar="ID", help="the templates to draw; default: all")
    add_data(parser, required=False)
    add_optional_config(parser)
    parser.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="FILE",
        help="a .png or .svg file, or a .pdf with a page for each template",
    )


def _with_events(parser: argparse.ArgumentParser) -> argparse.ArgumentParser:
    add_config(parser)
    add_catalog(parser, required=True)
    add_data(parser)
    add_stations(parser, "to predict the P and S arrivals that have no pick")
    return parser


def _cut(
    args: argparse.Namespace, config: "Config", events: list["Event"], name: str, archive: "Archive", encoder: "Encoder"
) -> "Library":
    from detector.catalog.stations import read_stations
    from detector.templates.build import build_library
    from detector.templates.quality import flaws

    stations = args.stations and read_stations(args.stations)
    with progress_bar("cutting", len(events), unit=" events", delay=2) as bar:
        library = build_library(config, events, name, archive, encoder, bar.update, stations)
    for text in flaws(library):
        log.warning("%s: %s", name, text)
    return library


def build(args: argparse.Namespace) -> None:
    """Cut a catalogue's events from waveform files into a library."""
    config = config_of(args)
    from detector.hashing.encoder import SHIPPED, Encoder
    from detector.templates.storage import save_library
    from detector.waveforms.files.archive import Archive

    (events, name), archive = catalog_of(args), Archive(args.data, config)
    encoder = Encoder.from_file(args.model or SHIPPED, config.device)
    refuse_overwriting([args.out], [args.config, *catalog_files(args), args.stations, args.model, *archive.recordings])
    with write_whole(args.out) as file:
        save_library(library := _cut(args, config, events, name, archive, encoder), file)
    templates, channels = counted(len(library.ids), "template"), counted(len(library.channels), "channel")
    print(f"{args.out}: {templates} from {counted(len(events), 'event')}, on {channels}")


def add(args: argparse.Namespace) -> None:
    """Add a catalogue's new events to a library."""
    config = config_of(args)
    from detector.hashing.encoder import Encoder
    from detector.templates import edit, storage
    from detector.templates.build import NothingCut
    from detector.waveforms.files.archive import Archive

    events, name = catalog_of(args)
    with sole_editor(args.templates):
        library = old = storage.load_library(args.templates)
        old.check_conditioning(config)
        if new := edit.new_events(old, events, name):
            encoder = Encoder(old.encoder, f"{old.name}: its encoder", config.device)
            try:
                with write_whole(args.templates) as file:
                    added = _cut(args, config, new, name, Archive(args.data, config), encoder)
                    storage.save_library(library := edit.joined(old, added), file)
            except NothingCut as error:
                if len(new) == len(events):
                    raise
                log.warning("%s", error)  # These are the events that were left out the last time too.
    templates = counted(len(library.ids), "template")
    print(f"{args.templates}: added {len(library.ids) - len(old.ids)}, and now has {templates}")


def remove(args: argparse.Namespace) -> None:
    """Remove templates from a library."""
    from detector.templates import edit, storage

    with sole_editor(args.library):
        library = edit.without(storage.load_library(args.library), args.ids)
        with write_whole(args.library) as file:
            storage.save_library(library, file)
    print(f"{args.library}: removed {len(set(args.ids))}, and now has {counted(len(library.ids), 'template')}")


def info(args: argparse.Namespace) -> None:
    """Describe a library."""
    import numpy as np

    from detector.hashing.encoder import DATA_KEY, RECIPE_KEY, Encoder
    from detector.templates.storage import load_library

    library = load_library(args.library)
    metadata = Encoder(library.encoder, f"{library.name}: its encoder").metadata
    facts = {
        "templates": len(library.ids),
        "events": f"{format_time(int(library.event_ns.min()))} to {format_time(int(library.event_ns.max()))}",
        **library.conditioning.by_key(),
        "longest moveout": f"{library.offset.max() / library.conditioning.sampling_rate:g} s",
        "located": counted(np.isfinite(library.place[:, 0]).sum(), "template")
        + (f" ({library.frame})" if library.frame else ""),
        "arrivals": f"{library.picked.sum()} picked, {np.isfinite(library.arrival[~library.picked]).sum()} predicted",
        "usual distance": f"mu {library.calibration.mean:.2f}, sigma {library.calibration.deviation:.2f} bits",
        "encoder recipe": metadata.get(RECIPE_KEY, "not recorded"),
        "encoder data": metadata.get(DATA_KEY, "not recorded"),
        "channels": len(library.channels),
    }
    for name, value in facts.items():
        print(f"{name + ':':17} {value}")
    for channel, count in zip(library.channels, np.bincount(library.channel), strict=False):
        print(f"  {channel:15} in {counted(count, 'window' if library.conditioning.phases else 'template')}")
    if args.list:
        for name, event_ns, traces in zip(library.ids, library.event_ns, np.diff(library.first_trace), strict=True):
            print(f"{format_time(int(event_ns))}  {traces:3} {library.conditioning.counted}  {name}")


def plot(args: argparse.Namespace) -> None:
    """Draw templates' windows with their arrivals; with --data, on the record that they were cut from."""
    from detector.templates import plot
    from detector.templates.storage import load_library
    from detector.waveforms.files.archive import Archive

    library, config = load_library(args.library), optional_config(args)
    chosen = plot.numbers_of(library, args.ids)
    kind = plot.format_of(args.out, len(chosen))
    archive = Archive(args.data, config) if args.data else None
    refuse_overwriting([args.out], [args.library, args.config, *(archive.recordings if archive else ())])
    with write_whole(args.out) as file, progress_bar("drawing", len(chosen), unit=" templates", delay=2) as bar:
        plot.draw(library, chosen, archive, config, file, kind, bar.update)
    print(f"{args.out}: {len(chosen)} of {counted(len(library.ids), 'template')}")
