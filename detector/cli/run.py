"""`wavehash run`."""

import argparse
import signal
from pathlib import Path

from detector.cli.options import Commands, add_command, add_config, add_search, config_of


def register(commands: Commands) -> None:
    parser = add_command(commands, "run", run)
    add_config(parser)
    add_search(parser)
    parser.add_argument("--state", type=Path, required=True, metavar="DIR", help="where detections are stored")
    parser.add_argument(
        "--source", metavar="URL", help="ZeroMQ endpoint to subscribe to: tcp://HOST:PORT or ipc://PATH"
    )
    parser.add_argument("--publish", metavar="tcp://HOST:PORT", help="publish detections there")
    parser.add_argument("--metrics", metavar="HOST:PORT", help="serve Prometheus metrics there")


def run(args: argparse.Namespace) -> None:
    """Detect in a live stream, until SIGTERM or Ctrl-C."""
    signals: list[int] = []
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda received, _: signals.append(received))
    config = config_of(args)
    from detector.library.storage import load_library

    library = load_library(args.templates)
    library.check_fits(config)
    from detector.service.daemon import serve

    serve(config, library, args.state, lambda: bool(signals))
