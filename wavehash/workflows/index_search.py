"""This module finds the repeats of given events in an index of hash codes, and confirms them by correlation."""

from collections.abc import Sequence
from typing import BinaryIO

from detector.analysis.export.detection_files import write_jsonl
from detector.analysis.repeats.polarity import PolarityWatch
from detector.catalog.event import Event
from detector.catalog.stations import Stations
from detector.core.config.schema import Config
from detector.hashing.encoder import Encoder
from detector.learning.discovery.index import Index
from detector.learning.discovery.relatives import relatives
from detector.templates.build import build_library
from detector.waveforms.files.archive import Archive
from wavehash.workflows.progress import advance, share_bar


def write_repeats(
    config: Config,
    index: Index,
    catalog: tuple[Sequence[Event], str],
    archive: Archive,
    stations: Stations | None,
    candidates: int,
    file: BinaryIO,
) -> int:
    """Cut each event as a template, write the repeats that the index leads to as JSON Lines, and return their number.

    `catalog` holds the events and the catalogue's name for messages. For each event, the `candidates` places with the
    most similar codes are correlated.
    """
    encoder = Encoder(index.encoder, f"{index.name}: its encoder", config.device)
    library = build_library(config, *catalog, archive, encoder, stations=stations)
    with share_bar("confirming") as bar:
        found = relatives(config, library, index, archive, candidates, advance(bar))
        return write_jsonl(PolarityWatch().watching(found), file)
