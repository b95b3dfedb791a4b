"""This module is the entry point of the `wavehash` command: it runs a subcommand and reports its errors."""

import io
import logging
import os
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout
from pathlib import Path

from detector import __version__
from detector.core.io.errors import InputError, RunError
from detector.core.io.files import is_descriptor
from wavehash.cli import (
    backfill,
    check,
    demo,
    discover,
    evaluate,
    export,
    families,
    feed,
    index,
    init,
    learnt,
    reload,
    relocate,
    replay,
    report,
    run,
    simulate,
    templates,
    train,
)
from wavehash.cli.interrupts import unwind_on_signals
from wavehash.cli.options import Parser

_COMMANDS = (
    *(demo, init, check, templates, replay, run, backfill, reload, learnt, feed),
    *(train, evaluate, simulate),
    *(index, discover, families, export, relocate, report),
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return the exit status: 0 for success, 2 for bad input or usage, and otherwise 1."""
    parser = Parser(
        prog="wavehash", description="Find repeating earthquakes and acoustic emissions in waveform streams."
    )
    parser.add_argument("--version", action="version", version=f"wavehash {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    # A command imports its heavy libraries only when it runs, so help and usage errors are instant.
    for command in _COMMANDS:
        command.register(commands)
    args = parser.parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Names may not fit the locale's encoding.
    logging.basicConfig(level=logging.WARNING, format="%(levelname)s: %(message)s")
    logging.getLogger("detector").setLevel(logging.INFO)
    unwind_on_signals()
    try:
        # What a command says must not mix with an output that is piped.
        with redirect_stdout(sys.stderr if is_descriptor(getattr(args, "out", Path())) else sys.stdout):
            args.command(args)
        sys.stdout.flush()
    except (InputError, RunError) as error:
        print(f"wavehash: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("wavehash: interrupted", file=sys.stderr)
        return 1
    except BrokenPipeError:  # The reader, such as `head`, has had enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    return 0
