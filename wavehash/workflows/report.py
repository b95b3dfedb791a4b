"""This module puts a run's detections, maps, waveforms and data coverage together as one HTML page."""

from collections.abc import Iterable
from contextlib import nullcontext
from pathlib import Path

from detector.analysis.repeats.matched import Matched
from detector.catalog.stations import Stations
from detector.core.config.schema import Config
from detector.core.datatypes.detection import Detection
from detector.daemon.state.store import reading
from detector.daemon.web.searched import searched_coverage
from detector.pages.report import coverage, page, places, run, waves
from detector.templates.library import Library
from wavehash.workflows.detections import SearchedData, read_detections
from wavehash.workflows.progress import advance, share_bar


def report_page(
    config: Config | None,
    library: Library | None,
    detections: Path | Iterable[Detection],
    searched: SearchedData | None,
    stations: Stations | None,
    locations: Path | None,
    title: str = "detections",
) -> tuple[bytes, int]:
    """Return the report's HTML, and the number of detections in it.

    `detections` may be the path of a replay's file or of a state folder, whose name then replaces the title.
    `locations` names a catalogue of relocated events for the map.
    """
    name, state = "the detections", None
    if isinstance(detections, Path):
        name, title, state = str(detections), detections.resolve().name, detections if detections.is_dir() else None
        detections = read_detections(detections)
    found = run.ReportedRun.of(detections, library)
    panels = places.places(found, name, stations, locations)
    if searched:
        cut_as, library, archive = searched
        period = coverage.period_of(found, archive, None)
        with share_bar("cutting") as bar:
            panels["waves"] = waves.waves(found, library, cut_as, archive, advance(bar))
        panels["coverage"] = coverage.data_coverage(library.channels, period, cut_as, archive)
    else:
        if library:
            Matched.of(found.detections, library)  # This raises InputError if the library is another run's.
        with reading(state) if state else nullcontext() as store:
            period = coverage.period_of(found, None, recorded := store.digest.record_bounds() if store else None)
            if store and recorded:
                panels["coverage"] = searched_coverage(store.digest, store.digest.channels(), period)
    return page.page(title, found, period, config, library, panels), len(found.detections)
