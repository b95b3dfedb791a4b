"""This module gathers the differential times between detections and templates, and relocates the detections."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from itertools import chain
from typing import TYPE_CHECKING

from detector.analysis.relocation.links import NO_HYPOCENTRE, NOT_IN_LIBRARY, Pairing, stored_pairing
from detector.catalog.stations import Stations
from detector.core.datatypes.arrays import F64
from detector.core.datatypes.detection import Detection
from detector.core.io.errors import InputError
from wavehash.workflows.detections import SearchedData
from wavehash.workflows.progress import progress_bar

if TYPE_CHECKING:
    from detector.analysis.relocation.double_difference import Relocation


def differential_times(
    detections: Iterable[Detection], name: str, searched: SearchedData | None, min_ncc: float
) -> Pairing:
    """Return the differential times that correlate at `min_ncc` or more. `name` stands for the detections in messages.

    With the searched data, each detection is measured against several nearby templates. Without it, a detection has
    only the times that the search stored, which are those against the template that found it.
    """
    detections = iter(detections)
    if not (first := next(detections, None)):
        raise InputError(f"{name}: holds no detections")
    detections = chain([first], detections)
    if not searched:
        return stored_pairing(detections, name, min_ncc)
    # An export of the stored times should not wait for these imports.
    from detector.analysis.relocation.neighbours import measured_pairing
    from detector.analysis.repeats.matched import Matched

    matched = Matched.of(every := list(detections), searched.library)
    with progress_bar("correlating", len(matched.detections), unit=" events", delay=2) as bar:
        pairing = measured_pairing(matched, searched.config, searched.archive, min_ncc, bar.update)
    known, paired = set(searched.library.ids), {node.id for node in pairing.nodes}
    lost = [found.template for found in every if found.template not in paired]
    left_out = {
        NO_HYPOCENTRE: Counter(template for template in lost if template in known),
        NOT_IN_LIBRARY: Counter(template for template in lost if template not in known),
    }
    return replace(pairing, left_out=left_out)


def relocate_detections(
    detections: Iterable[Detection],
    name: str,
    searched: SearchedData | None,
    stations: Stations,
    speeds: F64,
    min_ncc: float,
) -> "Relocation":
    """Locate the detections relative to their templates by double differences. `speeds` are P's and S's, in km/s."""
    from detector.analysis.relocation.double_difference import Relocation

    return Relocation.of(differential_times(detections, name, searched, min_ncc), stations, speeds)
