"""Arguments of the commands that take detections."""

import argparse
import os
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from detector.core.io.errors import InputError
from wavehash.cli.options import add_data, add_library, optional_config, progress_bar, within

if TYPE_CHECKING:
    from detector.analysis.relocation.links import Pairing
    from detector.core.config.schema import Config
    from detector.core.datatypes.detection import Detection
    from detector.templates.library import Library
    from detector.waveforms.files.archive import Archive


class Waveforms(NamedTuple):
    config: "Config"
    library: "Library"
    archive: "Archive"


def add_detections(parser: argparse.ArgumentParser) -> None:
    """With the library and the data that they were found with, both optional."""
    parser.add_argument(
        "detections", type=Path, metavar="STATE_DIR|FILE.jsonl", help="a daemon's state folder, or a replay's output"
    )
    add_library(parser, required=False)
    add_data(parser, required=False)


def add_least_ncc(parser: argparse.ArgumentParser, subject: str) -> None:
    parser.add_argument(
        "--min-ncc",
        type=within(0.0, 1.0),
        default=0.5,
        metavar="NCC",
        help=f"the lowest correlation of {subject} that is used; default: 0.5",
    )


def read_detections(path: Path) -> Iterator["Detection"]:
    from detector.analysis.export.detection_files import read_jsonl
    from detector.daemon.state.store import read_store

    return read_store(path) if os.path.isdir(path) else read_jsonl(path)


def input_files(args: argparse.Namespace, waveforms: Waveforms | None) -> list[Path | None]:
    from detector.daemon.state.store import state_files

    found = state_files(args.detections) if args.detections and os.path.isdir(args.detections) else [args.detections]
    named = (getattr(args, name, None) for name in ("config", "templates", "stations", "locations"))
    return [*found, *named, *(waveforms.archive.recordings if waveforms else [])]


def waveforms_of(args: argparse.Namespace) -> Waveforms | None:
    """None without --data."""
    if not args.data:
        return None
    if not args.templates:
        raise InputError("--data needs --templates: the library that the detections were made with")
    from detector.templates.storage import load_library
    from detector.waveforms.files.archive import Archive

    library = load_library(args.templates)
    library.check_conditioning(config := optional_config(args) or library.conditioning.config())
    return Waveforms(config, library, Archive(args.data, config))


def pairing_of(detections: Iterator["Detection"], args: argparse.Namespace, waveforms: Waveforms | None) -> "Pairing":
    from detector.analysis.relocation.links import NO_HYPOCENTRE, NOT_IN_LIBRARY, stored_pairing

    if not (first := next(detections, None)):
        raise InputError(f"{args.detections}: holds no detections")
    detections = chain([first], detections)
    if not waveforms:
        if args.templates:
            raise InputError("--templates needs --data here: differential times are measured on the waveforms")
        return stored_pairing(detections, str(args.detections), args.min_ncc)
    from detector.analysis.relocation.neighbours import measured_pairing
    from detector.analysis.repeats.matched import Matched

    matched = Matched.of(every := list(detections), waveforms.library)
    with progress_bar("correlating", len(matched.detections), unit=" events", delay=2) as bar:
        pairing = measured_pairing(matched, waveforms.config, waveforms.archive, args.min_ncc, bar.update)
    known, paired = set(waveforms.library.ids), {node.id for node in pairing.nodes}
    lost = [found.template for found in every if found.template not in paired]
    left_out = {
        NO_HYPOCENTRE: Counter(name for name in lost if name in known),
        NOT_IN_LIBRARY: Counter(name for name in lost if name not in known),
    }
    return replace(pairing, left_out=left_out)
