"""`wavehash init`."""

import argparse
import os
import sys
from pathlib import Path

from detector.cli.options import Commands, add_command, add_data, positive, time_ns
from detector.errors import InputError
from detector.files import write_whole
from detector.timebase import format_time


def register(commands: Commands) -> None:
    parser = add_command(commands, "init", init)
    add_data(parser)
    parser.add_argument("--out", type=Path, default=Path("config.yaml"), metavar="CONFIG", help="default: %(default)s")
    parser.add_argument("--rate", type=positive, metavar="HZ", help="records.rate, for files that do not state it")
    parser.add_argument("--start", type=time_ns, metavar="TIME", help="records.start, for files that do not state it")


def init(args: argparse.Namespace) -> None:
    """Look at waveform files, and write a configuration to start from."""
    if os.path.isfile(args.out) and not str(args.out).startswith("/dev/"):
        raise InputError(f"{args.out}: exists already; name another file with --out")
    from detector.analysis.survey import bare_config, starting_config
    from detector.config_file import override
    from detector.sources.archive import Archive

    given = {"rate": args.rate, "start": None if args.start is None else format_time(args.start)}
    records = {key: value for key, value in given.items() if value}
    archive = Archive(args.data, override(bare_config(100), {"records": records}))
    with write_whole(args.out) as file:
        file.write(starting_config(archive, records).encode())
    print(f"{args.out}: for {len(archive.channels)} channels, {archive.describe_span()}", file=sys.stderr)
