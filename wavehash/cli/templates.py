"""This module defines `wavehash templates`, whose subcommands build, change and show template libraries."""

import argparse
from pathlib import Path

from detector.core.datatypes.timebase import format_time
from detector.core.io.errors import counted
from detector.core.io.files import refuse_overwriting, sole_editor, write_whole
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
)
from wavehash.workflows.progress import progress_bar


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
    parser = add_command(actions, "import", import_)
    add_config(parser)
    parser.add_argument(
        "--tribe", type=Path, required=True, metavar="FILE.tgz", help="from EQcorrscan's Tribe.write or Party.write"
    )
    add_data(parser, required=False)
    parser.add_argument("--out", type=Path, required=True, metavar="LIBRARY")
    add_model(parser)
    parser = add_command(actions, "calibrate", calibrate)
    add_config(parser)
    parser.add_argument("--templates", type=Path, required=True, metavar="LIBRARY", help="the library to change")
    add_data(parser)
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
    """Add the arguments that cutting templates needs, and return the parser."""
    add_config(parser)
    add_catalog(parser, required=True)
    add_data(parser)
    add_stations(parser, "to predict the P and S arrivals that have no pick")
    return parser


def build(args: argparse.Namespace) -> None:
    """Cut a catalogue's events from waveform files into a library."""
    config = config_of(args)
    from detector.catalog.stations import read_stations
    from detector.hashing.encoder import SHIPPED, Encoder
    from detector.templates.storage import save_library
    from detector.waveforms.files.archive import Archive
    from wavehash.workflows.templates import cut_templates

    (events, name), archive = catalog_of(args), Archive(args.data, config)
    encoder = Encoder.from_file(args.model or SHIPPED, config.device)
    refuse_overwriting([args.out], [args.config, *catalog_files(args), args.stations, args.model, *archive.recordings])
    with write_whole(args.out) as file:
        stations = args.stations and read_stations(args.stations)
        save_library(library := cut_templates(config, events, name, archive, stations, encoder), file)
    templates, channels = counted(len(library.ids), "template"), counted(len(library.channels), "channel")
    print(f"{args.out}: {templates} from {counted(len(events), 'event')}, on {channels}")


def add(args: argparse.Namespace) -> None:
    """Add a catalogue's new events to a library."""
    config = config_of(args)
    from detector.catalog.stations import Stations, read_stations
    from detector.templates.storage import load_library, save_library
    from detector.waveforms.files.archive import Archive
    from wavehash.workflows.templates import add_events

    def open_inputs() -> tuple[Archive, Stations | None]:
        return Archive(args.data, config), args.stations and read_stations(args.stations)

    events, name = catalog_of(args)
    with sole_editor(args.templates):
        old = load_library(args.templates)
        if (library := add_events(config, old, events, name, open_inputs)) is not old:
            with write_whole(args.templates) as file:
                save_library(library, file)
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


def import_(args: argparse.Namespace) -> None:
    """Make a library of an EQcorrscan Tribe or Party. CONFIG is written if it is missing; --data supplies the noise."""
    from detector.templates.eqcorrscan.tribe import read_tribe
    from detector.templates.storage import save_library
    from detector.waveforms.files.archive import Archive
    from wavehash.workflows.tribe import library_of_tribe, write_missing_config

    refuse_overwriting([args.out], [args.config, args.tribe, args.model])
    members = read_tribe(args.tribe)
    with write_whole(args.out) as file:
        if note := write_missing_config(args.config, members, args.tribe):
            print(note)
        config = config_of(args)
        archive = Archive(args.data, config) if args.data else None
        refuse_overwriting([args.out], list(archive.recordings) if archive else [])
        save_library(library := library_of_tribe(config, members, args.tribe, archive, args.model), file)
    templates, channels = counted(len(members), "template"), counted(len(library.channels), "channel")
    print(f"{args.out}: {len(library.ids)} of {templates}, on {channels}")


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
