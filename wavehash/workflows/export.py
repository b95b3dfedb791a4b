"""This module converts detections to a catalogue's format, or to the input files of a relocation program.

Each function imports what it needs, so that neither kind of export waits for the modules of the other.
"""

from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, NamedTuple

from detector.core.datatypes.detection import Detection
from detector.core.io.files import write_whole
from wavehash.workflows.detections import SearchedData

if TYPE_CHECKING:
    from detector.analysis.relocation.locations import Locations
    from detector.catalog.stations import Stations


class RelocatorInput(NamedTuple):
    """This class holds the input files of hypoDD or GrowClust, and the numbers of the events in them."""

    files: dict[str, bytes]  # This maps each file's name to its content.
    new_events: int
    templates: int
    missing: str | None  # This names the file of stations, if no stations were given to make it from.


def write_catalog(
    detections: Iterable[Detection],
    file: BinaryIO,
    form: str,
    locations: "Locations | None",
    min_ncc: float,
    sampling_rate: float | None,
) -> int:
    """Write the detections in the format `form`, which is "jsonl", "csv" or "quakeml", and return their number.

    `locations` adds relocated origins to CSV and QuakeML. QuakeML gets the picks that reach `min_ncc`, and its times
    get the decimals that the sampling rate needs.
    """
    from detector.analysis.export.detection_files import write_csv, write_jsonl
    from detector.analysis.export.quakeml import write_quakeml

    if locations:
        detections = locations.checked(detections)
    if form == "quakeml":
        return write_quakeml(detections, file, min_ncc, locations, sampling_rate)
    return write_csv(detections, file, locations) if form == "csv" else write_jsonl(detections, file)


def relocator_input(
    detections: Iterable[Detection],
    name: str,
    program: str,
    searched: SearchedData | None,
    stations: "Stations | None",
    min_ncc: float,
) -> RelocatorInput:
    """Return the input files of `program`, "hypodd" or "growclust", with the times that correlate at `min_ncc` or more.

    With the searched data, each detection is measured against several templates. `name` stands for the detections in
    messages.
    """
    from detector.analysis.export.relocators import LAYOUTS, relocator_files
    from detector.analysis.relocation.picks import TravelTimes
    from wavehash.workflows.relocate import differential_times

    layout, travel = LAYOUTS[program], None
    if layout.takes_picks:
        travel = TravelTimes(min_ncc, searched.library if searched else None)
        detections = travel.noting(detections)
    pairing = differential_times(detections, name, searched, min_ncc)
    files, templates = relocator_files(pairing, layout, stations, travel), int(pairing.is_template.sum())
    return RelocatorInput(files, len(pairing.nodes) - templates, templates, None if stations else layout.stations)


def write_folder(folder: Path, files: Mapping[str, bytes]) -> None:
    """Write the files into the folder. No older file is replaced before all the new ones have been written."""
    with ExitStack() as stack:
        for name, content in files.items():
            stack.enter_context(write_whole(folder / name)).write(content)
