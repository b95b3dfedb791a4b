"""`wavehash check`."""

import argparse
from collections import Counter
from collections.abc import Callable, Iterable
from typing import TypeVar

from detector.core.io.errors import InputError
from detector.core.io.words import counted
from wavehash.cli.options import (
    Commands,
    add_catalog,
    add_command,
    add_config,
    add_data,
    add_library,
    add_stations,
    catalog_of,
    config_of,
    positive,
)

Value = TypeVar("Value")


def register(commands: Commands) -> None:
    parser = add_command(commands, "check", check)
    add_config(parser)
    add_library(parser, required=False)
    add_data(parser, required=False)
    add_catalog(parser, required=False)
    add_stations(parser, "to check that every channel has coordinates")
    parser.add_argument(
        "--source",
        action="append",
        metavar="URL",
        help="a live source to listen to; may be repeated; without --data, the default is service.source",
    )
    parser.add_argument(
        "--seconds",
        type=positive,
        default=30.0,
        metavar="S",
        help="the longest time to listen to a source; default: 30",
    )


def check(args: argparse.Namespace) -> None:
    """Say what is wrong with a configuration and its inputs, before a long run."""
    config = config_of(args)
    if args.source and not args.templates:
        raise InputError("--source needs --templates, which says what to ask it for")
    from detector.analysis.input_checks.catalog import check_catalog, check_stations
    from detector.analysis.input_checks.data import check_data
    from detector.analysis.input_checks.finding import Finding
    from detector.analysis.input_checks.library import check_config, check_library
    from detector.analysis.input_checks.source import check_sources
    from detector.analysis.input_checks.trial_search import check_search
    from detector.catalog import stations
    from detector.templates import edit, storage
    from detector.waveforms.files.archive import Archive

    levels = Counter[str]()

    def say(findings: Iterable[Finding]) -> None:
        for level, text in findings:
            levels[level] += 1
            print(f"{level:8}{text}", flush=True)

    def attempt(wanted: object, step: Callable[[], Value]) -> Value | None:
        """One bad input must not hide the next."""
        try:
            return step() if wanted else None
        except InputError as error:
            say([Finding("error", str(error))])
            return None

    attempt(True, lambda: say(check_config(config)))
    errors_of_config = levels["error"]
    if library := attempt(args.templates, lambda: edit.fitted(storage.load_library(args.templates), config)):
        attempt(True, lambda: say(check_library(config, library)))
    if archive := attempt(args.data, lambda: Archive(args.data, config)):
        attempt(True, lambda: say(check_data(config, archive, library)))
    searchable = levels["error"] == errors_of_config
    if known := attempt(args.stations, lambda: stations.read_stations(args.stations)):
        say(check_stations(config, known, library.channels if library else archive.channels if archive else []))
    attempt(args.catalog, lambda: say(check_catalog(config, *catalog_of(args), archive, known, bool(library))))
    if library and archive:
        attempt(searchable, lambda: say(check_search(config, library, archive)))
    if library and config.service.sources and (args.source or not args.data):
        attempt(True, lambda: say(check_sources(config, library, args.seconds)))
    if levels["error"]:
        errors, warnings = (counted(levels[level], level) for level in ("error", "warning"))
        raise InputError(f"{args.config}: {errors} and {warnings}, listed above")
