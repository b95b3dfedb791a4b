"""`wavehash export`."""

import argparse
import os
import sys
from pathlib import Path

from detector.analysis.export import WRITERS, read_jsonl
from detector.cli.options import Commands, add_command
from detector.files import refuse_overwriting, write_whole


def register(commands: Commands) -> None:
    parser = add_command(commands, "export", export)
    parser.add_argument("detections", type=Path, metavar="STATE_DIR|FILE.jsonl")
    parser.add_argument("--format", choices=list(WRITERS), required=True)
    parser.add_argument("--out", type=Path, required=True, metavar="PATH")


def export(args: argparse.Namespace) -> None:
    """Write a state folder's or a replay's detections to a file."""
    from detector.service.store import read_store, state_files

    is_state = os.path.isdir(args.detections)
    refuse_overwriting([args.out], state_files(args.detections) if is_state else [args.detections])
    with write_whole(args.out) as file:
        count = WRITERS[args.format](read_store(args.detections) if is_state else read_jsonl(args.detections), file)
    print(f"{count} detections in {args.out}", file=sys.stderr)
