"""This module defines `wavehash run`, which starts the daemon on a live stream."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from detector.core.io.errors import InputError
from detector.daemon.monitoring import logs
from detector.daemon.signals import listen
from wavehash.cli.learnt import add_learning_search, user_library
from wavehash.cli.options import Commands, add_command, add_config, add_data, add_stations, config_of, time_ns

if TYPE_CHECKING:
    from detector.core.config.schema import Config
    from detector.templates.library import Library


def register(commands: Commands) -> None:
    parser = add_command(commands, "run", run)
    add_config(parser)
    add_learning_search(parser)
    parser.add_argument("--state", type=Path, required=True, metavar="DIR", help="where detections are stored")
    parser.add_argument(
        "--source",
        action="append",
        metavar="URL",
        help="seedlink://HOST:PORT, seedlinks://, or ZeroMQ's tcp://, ipc://; may be repeated",
    )
    parser.add_argument("--publish", metavar="tcp://HOST:PORT", help="publish detections there")
    parser.add_argument("--metrics", metavar="HOST:PORT", help="serve the live page, metrics and health there")
    parser.add_argument("--start", type=time_ns, metavar="TIME", help="where a new state folder begins; default: now")
    add_data(parser, required=False)
    add_stations(parser, "for the live page's map")


def run(args: argparse.Namespace) -> None:
    """Detect in a live stream, until SIGTERM or Ctrl-C. SIGHUP reloads the config and the library."""
    requests = listen()
    logs.configure()

    def load() -> tuple["Config", "Library | None"]:
        config = config_of(args)
        return config, user_library(args, config)

    config = config_of(args)  # A bad configuration is reported before the slow imports.
    if config.learn.enabled and not config.service.spool:
        raise InputError(f"{args.config}: learn.enabled needs service.spool, which holds the waveforms to learn from")
    if args.data and not config.learn.enabled:
        raise InputError("--data is for looking back through the codes, which are kept only with learn.enabled")
    if args.stations and not config.service.metrics:
        raise InputError("--stations is for the live page, which needs --metrics, or service.metrics in the config")
    from detector.catalog.stations import read_stations
    from detector.daemon.daemon import serve

    serve(load, args.state, args.start, requests, args.data or (), args.stations and read_stations(args.stations))
