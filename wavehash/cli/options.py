"""This module defines the arguments that several commands share, and converts their values."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from detector.core.datatypes.timebase import parse_time
from detector.core.io.errors import InputError, some
from detector.waveforms.data_centres.service import DataCentre, source_of

if TYPE_CHECKING:
    from detector.catalog.event import Event
    from detector.core.config.schema import Config

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"
Number = TypeVar("Number", int, float)

# Each of these flags overrides a key of the configuration.
_KEYS = {
    "mode": "search.mode",
    "keep": "search.keep",
    "threads": "threads",
    "source": "service.source",
    "publish": "service.publish",
    "metrics": "service.metrics",
}


class Parser(argparse.ArgumentParser):
    """This parser finds a CONFIG that follows `--catalog`, and tells each data centre what the command needs of it."""

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        parsed, rest = self._with_config(args, namespace)
        data, catalog, stations = (getattr(parsed, name, None) for name in ("data", "catalog", "stations"))
        if any(isinstance(source, DataCentre) for source in [*(data or ()), *(catalog or ()), stations]):
            from wavehash.cli.services import give_scopes

            give_scopes(parsed)
        return parsed, rest

    def _with_config(self, args: Any, namespace: Any) -> Any:
        """Parse the arguments, and take CONFIG back out of `--catalog`, which swallows all the paths that follow it."""
        config = next((action for action in self._actions if action.dest == "config" and action.required), None)
        if not config or "--catalog" not in self._option_string_actions:
            return super().parse_known_args(args, namespace)
        config.required = False
        try:
            parsed, rest = super().parse_known_args(args, namespace)
        finally:
            config.required = True
        if parsed.config is None:
            paths = parsed.catalog or []
            files = [path for path in paths if isinstance(path, Path)]
            if len(paths) < 2 or not files:
                self.error("the following arguments are required: CONFIG")
            parsed.config = next((path for path in files if path.suffix in (".yaml", ".yml")), files[-1])
            paths.remove(parsed.config)
        return parsed, rest


def add_command(
    commands: Commands, name: str, command: Callable[[argparse.Namespace], None]
) -> argparse.ArgumentParser:
    """Add a subcommand that runs `command`, with that function's docstring as its help, and return its parser.

    Abbreviated flags are refused, because a new flag could make an abbreviation ambiguous.
    """
    parser = commands.add_parser(name, help=command.__doc__, description=command.__doc__, allow_abbrev=False)
    parser.set_defaults(command=command)
    return parser


def add_config(parser: argparse.ArgumentParser) -> None:
    """Add the CONFIG argument and --threads."""
    parser.add_argument("config", type=Path, metavar="CONFIG", help="the YAML configuration file")
    parser.add_argument("--threads", type=int, metavar="N", help="the number of threads; default: one for each core")


def add_optional_config(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config",
        type=Path,
        metavar="CONFIG",
        help="a configuration, if reading the data needs its 'records' or 'channels'",
    )


def add_data(parser: argparse.ArgumentParser, *, required: bool = True) -> None:
    parser.add_argument(
        "--data",
        type=source,
        nargs="+",
        action="extend",
        required=required,
        metavar="PATH",
        help="waveform files, folders of them, patterns, or an FDSN web service",
    )


def add_catalog(parser: "argparse._ActionsContainer", *, required: bool, purpose: str = "") -> None:
    parser.add_argument(
        "--catalog",
        type=source,
        nargs="+",
        action="extend",
        required=required,
        metavar="PATH",
        help=f"files of events and of picks, folders of them, or an FDSN web service{purpose and '; '}{purpose}",
    )


def catalog_of(args: argparse.Namespace) -> "tuple[list[Event], str]":
    """Read the events of --catalog once, and return them with a name for the catalogue in messages."""
    from detector.catalog.events import read_catalog

    if "catalog_events" not in args:  # The events are kept, because a data centre's scope needs them too.
        args.catalog_events = read_catalog(*args.catalog)
    return args.catalog_events, some([str(path) for path in args.catalog], 3)


def catalog_files(args: argparse.Namespace) -> list[Path]:
    """Return the files that --catalog names, with folders and patterns expanded."""
    from detector.catalog.events import files_of

    return files_of(args.catalog or [])


def add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--model", type=Path, metavar="ENCODER.onnx", help="an encoder from 'train'; default: the shipped one"
    )


def add_stations(parser: argparse.ArgumentParser, purpose: str, *, required: bool = False) -> None:
    parser.add_argument(
        "--stations",
        type=source,
        required=required,
        metavar="FILE",
        help=f"StationXML, CSV or an FDSN web service, {purpose}",
    )


def add_span(parser: argparse.ArgumentParser) -> None:
    """Add --start and --end, which are parsed to nanoseconds since 1970."""
    parser.add_argument("--start", type=time_ns, metavar="TIME", help="use the data from this time on (UTC)")
    parser.add_argument("--end", type=time_ns, metavar="TIME", help="use the data up to this time (UTC)")


def add_library(parser: argparse.ArgumentParser, *, required: bool = True) -> None:
    parser.add_argument(
        "--templates", type=Path, required=required, metavar="LIBRARY", help="the file from 'templates build'"
    )


def add_cluster(parser: argparse.ArgumentParser) -> None:
    """Add --workers and --scheduler, the two ways to divide the work among processes."""
    cluster = parser.add_mutually_exclusive_group()
    cluster.add_argument("--workers", type=within(1, 4096), metavar="N", help="divide the work among N processes")
    cluster.add_argument("--scheduler", metavar="ADDRESS", help="divide the work among this Dask cluster's workers")


def add_search(parser: argparse.ArgumentParser) -> None:
    """Add --templates, and the flags that choose how the templates are searched for."""
    add_library(parser)
    parser.add_argument(
        "--mode",
        choices=["cascade", "exhaustive", "paper"],
        help="the fast search (cascade, the default), a plain matched filter, or Naoi and Hirano's detector",
    )
    parser.add_argument(
        "--keep",
        type=float,
        metavar="SHARE",
        help="correlate only this share of the templates and times, chosen by the hash; this loses events",
    )


def config_of(args: argparse.Namespace) -> "Config":
    """Read the CONFIG file, and replace the keys that flags override."""
    from detector.core.config.file import load_config, override

    flags = {key: value for flag, key in _KEYS.items() if (value := getattr(args, flag, None)) is not None}
    if flags.get("search.mode", "cascade") != "cascade":
        flags.setdefault("search.keep", None)
    config = load_config(args.config)
    # No flag asks for the hash, so --keep is refused where the file forbids the hash.
    return override(config, flags | {"search.hash": config.search.hash})


def optional_config(args: argparse.Namespace) -> "Config | None":
    return config_of(args) if args.config else None


def missing_extra(work: str, error: ModuleNotFoundError, extra: str) -> InputError:
    """Return the error that tells the user which optional dependencies to install for some work."""
    return InputError(f"{work} needs {error.name}: in the source folder, run pip install '.[{extra}]'")


def source(text: str) -> Path | DataCentre:
    """Parse an argument that is either a path or a data centre."""
    try:
        return source_of(text)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def time_ns(text: str) -> int:
    try:
        return parse_time(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"should be above 0, not {text}")
    return float(text)


def within(least: Number, most: Number) -> Callable[[str], Number]:
    """Return a parser of numbers from `least` to `most`. The bounds' type decides whether it takes integers."""

    def number(text: str) -> Number:
        if not least <= (value := type(least)(text)) <= most:
            raise argparse.ArgumentTypeError(f"should be from {least} to {most}, not {text}")
        return value

    return number
