"""Arguments and output that several commands share."""

import argparse
import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn, TypeAlias, TypeVar

from detector.errors import InputError
from detector.timebase import parse_time

if TYPE_CHECKING:
    from tqdm import tqdm

    from detector.config import Config

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"
Number = TypeVar("Number", int, float)

# Flags that override a key of the configuration.
_KEYS = {
    "mode": "search.mode",
    "keep": "search.keep",
    "threads": "threads",
    "source": "service.source",
    "publish": "service.publish",
    "metrics": "service.metrics",
}


def add_command(
    commands: Commands, name: str, command: Callable[[argparse.Namespace], None]
) -> argparse.ArgumentParser:
    """The function's docstring is the help. Abbreviated flags are refused: a new flag could break them."""
    parser = commands.add_parser(name, help=command.__doc__, description=command.__doc__, allow_abbrev=False)
    parser.set_defaults(command=command)
    return parser


def add_config(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG", help="YAML configuration")
    parser.add_argument("--threads", type=int, metavar="N", help="default: one a core")


def add_data(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--data",
        type=Path,
        nargs="+",
        action="extend",
        required=True,
        metavar="PATH",
        help="miniSEED or SAC files, or folders of them",
    )


def add_span(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--start", type=time_ns, metavar="TIME", help="take detections from this time on")
    parser.add_argument("--end", type=time_ns, metavar="TIME", help="take detections before this time")


def add_library(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--templates", type=Path, required=True, metavar="LIBRARY", help="from 'templates build'")


def add_search(parser: argparse.ArgumentParser) -> None:
    add_library(parser)
    parser.add_argument("--mode", choices=["cascade", "exhaustive", "paper"], help="default: cascade")
    parser.add_argument("--keep", type=float, metavar="SHARE", help="correlate only this share of pairs, by hash alone")


def config_of(args: argparse.Namespace) -> "Config":
    from detector.config import load_config, override

    flags = {key: value for flag, key in _KEYS.items() if (value := getattr(args, flag, None)) is not None}
    if flags.get("search.mode", "cascade") != "cascade":
        flags.setdefault("search.keep", None)
    return override(load_config(args.config), flags)


def missing_extra(work: str, error: ModuleNotFoundError, extra: str) -> InputError:
    return InputError(f"{work} needs {error.name}: in the source folder, run pip install '.[{extra}]'")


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
    """A parser of numbers of the bounds' type."""

    def number(text: str) -> Number:
        if not least <= (value := type(least)(text)) <= most:
            raise argparse.ArgumentTypeError(f"should be from {least} to {most}, not {text}")
        return value

    return number


def progress_bar(description: str, total: float, **style: Any) -> "tqdm[NoReturn]":
    """In a log file, where a bar cannot redraw itself, it is updated only twice a minute."""
    from tqdm import tqdm

    interval = 0.1 if sys.stderr.isatty() else 30.0
    return tqdm(desc=description, total=total, mininterval=interval, maxinterval=max(interval, 10.0), **style)


def share_bar(description: str, total: float = 1.0) -> "tqdm[NoReturn]":
    """For work that has no unit worth showing."""
    return progress_bar(description, total, bar_format="{l_bar}{bar}| {elapsed}<{remaining}{postfix}")
