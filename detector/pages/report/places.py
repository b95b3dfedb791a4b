"""This module makes the report's map. A detection has only its template's place, unless it has been relocated."""

import logging
from collections import Counter
from pathlib import Path

from detector.analysis.relocation.locations import Locations
from detector.catalog.events import read_catalog
from detector.catalog.stations import Stations
from detector.core.datatypes.place import Place
from detector.core.io.errors import InputError
from detector.pages.panels import Json
from detector.pages.panels.map import station_map, station_places
from detector.pages.report.run import ReportedRun

log = logging.getLogger(__name__)


def places(run: ReportedRun, name: str, stations: Stations | None, locations: Path | None) -> Json:
    """Return the data of the report's map: the stations, the templates, and the events of the catalogue `locations`.

    `name` is the detections' name for messages.
    """
    counts = Counter((found.template, found.location) for found in run.detections if found.location)
    sources = [(template, place, count) for (template, place), count in counts.items()]
    events, relocated = _events(run, locations) if locations else ([], False)
    if len(frames := sorted({place.frame for place in [*events, *(place for _, place, _ in sources)]})) > 1:
        raise InputError(f"{locations or name}: the coordinates differ: {', '.join(frames)}")
    sensors = station_places(stations, run.channels, frames[0] if frames else None) if stations else {}
    return {
        "map": station_map(sensors, sources, events),
        "relocated": len(events) if relocated else None,
        "catalog": None if relocated or not locations else locations.name,
    }


def _events(run: ReportedRun, path: Path) -> tuple[list[Place], bool]:
    """Return the places of the events in a catalogue file, and whether those events are the run's relocated detections.

    If the catalogue was not made from these detections, all its located events are returned, with a warning.
    """
    try:
        locations = Locations(path)
        return [origin.place for found in locations.checked(run.detections) if (origin := locations.of(found))], True
    except InputError as error:
        events = read_catalog(path)  # This raises InputError again if the file itself is at fault.
        log.warning("%s. The map shows its events, but not as relocated detections.", error)
        return [event.place for event in events if event.place], False
