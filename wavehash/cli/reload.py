"""This module defines `wavehash reload`, which makes a running daemon read its configuration and library again."""

import argparse
from pathlib import Path

from detector.core.io.errors import RunError
from detector.daemon.reloading import request_reload
from detector.daemon.signals import check_can_run_daemon
from wavehash.cli.options import Commands, add_command, positive


def register(commands: Commands) -> None:
    parser = add_command(commands, "reload", reload)
    parser.add_argument("--state", type=Path, required=True, metavar="DIR", help="the daemon's state folder")
    parser.add_argument(
        "--seconds",
        type=positive,
        default=240.0,
        metavar="S",
        help="the longest time to wait for the answer; default: 240",
    )


def reload(args: argparse.Namespace) -> None:
    """Have a running daemon read its config and library again, and fail if it refuses them."""
    check_can_run_daemon()
    if (problem := request_reload(args.state, args.seconds)) is not None:
        raise RunError(f"not reloaded, and the daemon goes on as before: {problem}")
    print("reloaded")
