"""This module offers what follows a search: families of similar events, their relocation, and a report."""

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, TypeAlias

from detector.catalog.stations import Stations
from detector.core.config.schema import Config
from detector.core.datatypes import detection
from detector.core.io.errors import InputError
from detector.core.io.files import refuse_overwriting, write_whole
from detector.templates.arrivals import speeds_of
from detector.templates.library import Library
from detector.waveforms.data_centres.service import DataCentre, Scope
from wavehash.config import Settings, load_config
from wavehash.detections import Detection, Detections, load_detections
from wavehash.inputs import (
    Events,
    Location,
    Recordings,
    Sensors,
    catalog_file,
    check_within,
    path_of,
    stations_for,
    stations_in,
    waveforms_in,
)
from wavehash.library import Templates, templates_in
from wavehash.problems import reporting
from wavehash.tables import table_of
from wavehash.workflows.detections import (
    SearchedData,
    detection_files,
    open_searched_data,
    scope_of_detections,
    widened_scope,
)
from wavehash.workflows.families import group_events
from wavehash.workflows.relocate import relocate_detections
from wavehash.workflows.report import report_page

if TYPE_CHECKING:
    import pandas

Found: TypeAlias = Iterable[Detection] | Location


@reporting
def families(
    config: Settings,
    library: Templates,
    detections: Found | None = None,
    data: Recordings | None = None,
    *,
    distance: float | None = None,
    confirm: float | None = None,
) -> "pandas.DataFrame":
    """Group a library's templates, or detections, into families of similar waveforms, as `wavehash families` does.

    The table has each event's `id`, `time` and `family`. Family 1 is the largest, and an event that resembles no other
    has no family (NA). The ids of detections are those of `Detections.to_dataframe`, so the two tables can be merged.

    Args:
        config: A `Config`, a dict of its keys, or the path of a YAML file.
        library: A `Library`, or the path of its file.
        detections: `Detections`, a replay's file or a state folder, to group instead of the templates.
        data: The raw recordings of the detections, which they need: a `Stream`, or whatever `--data` takes.
        distance: Two events are linked if their hash codes differ in at most so many of 64 bits, on average over the
            channels. The default is 14.
        confirm: Two events are linked only if they also reach this mean correlation.

    Raises:
        InputError: An input cannot be read, or the library is not the one that found the detections.

    Examples:
        >>> found = wavehash.detect("site.yaml", "site.whlib", "february.mseed")
        >>> table = wavehash.families("site.yaml", "site.whlib", found, "february.mseed", distance=24)
        >>> len(table), list(table.columns)
        (8, ['id', 'time', 'family'])
    """
    config, templates = load_config(config), templates_in(library)
    if (detections is None) != (data is None):
        raise InputError("`detections` and `data` go together")
    for value, most, name in ((distance, 64, "distance"), (confirm, 1, "confirm")):
        if value is not None:
            check_within(value, 0, most, name)
    found = _detections_in(() if detections is None else detections)
    searched = _searched_data(config, templates, found, data)
    grouped = group_events(config, templates, searched and (found, searched.archive), distance, confirm)
    return table_of(grouped.rows(), {"id": "string", "family": "Int64"})


@reporting
def relocate(
    config: Settings,
    library: Templates | None,
    detections: Found,
    data: Recordings | None,
    stations: Sensors,
    *,
    min_ncc: float = 0.5,
) -> "pandas.DataFrame":
    """Locate detections relative to their templates by double differences, as `wavehash relocate` does.

    The table has the columns of the command's file, and a row for each template and each other detection. `relocated`
    is 1 for an event that was located, and otherwise `reason` says why the event stayed at its template's place. Pass
    the table as `locations` to `Detections.to_catalog` or to `report`. A `DataWarning` tells of detections left out.

    Args:
        config: A `Config`, a dict of its keys, or the path of a YAML file. Its `medium` must be uniform.
        library: The `Library` that found the detections, or the path of its file. It is None if `data` is None.
        detections: `Detections`, a replay's file or a state folder.
        data: The raw recordings of the detections: a `Stream`, or whatever `--data` takes. Each detection is measured
            against several templates in them. With None, only its stored times against one template are used.
        stations: The sensors' coordinates: an `Inventory`, or whatever `--stations` takes.
        min_ncc: The lowest correlation of a differential time that is used.

    Raises:
        InputError: An input cannot be read, the configuration has no `medium`, or no template has a hypocentre.

    Examples:
        >>> config, catalog, data, stations = wavehash.example_data()
        >>> library = wavehash.build_library(config, catalog, data, stations)
        >>> found = wavehash.detect(config, library, data)
        >>> table = wavehash.relocate(config, library, found, data, stations)
        >>> list(table.columns[:5]), bool(table.relocated.sum() > len(catalog))
        (['id', 'time', 'latitude', 'longitude', 'depth_km'], True)
    """
    config = load_config(config)
    check_within(min_ncc, 0, 1, "min_ncc")
    if library is not None and data is None:
        raise InputError("`library` needs `data` here: differential times are measured on the waveforms")
    speeds, templates = speeds_of(config.medium), None if library is None else templates_in(library)
    found = _detections_in(detections)
    searched = _searched_data(config, templates, found, data)
    if not (places := _stations(stations, templates, found, searched)):
        raise TypeError("stations should be an Inventory or a path, not None")
    name = str(path_of(detections)) if isinstance(detections, str | os.PathLike) else "the detections"
    result = relocate_detections(found, name, searched, places, speeds, min_ncc)
    texts = dict.fromkeys(("id", "template", "magnitude_type", "reason"), "string")
    return table_of(result.rows(), texts | {"relocated": "int64", "times": "int64"})


@reporting
def report(
    config: Settings | None,
    library: Templates | None,
    detections: Found,
    data: Recordings | None = None,
    stations: Sensors | None = None,
    *,
    out: Location,
    locations: "Events | None" = None,
) -> None:
    """Write the detections as one HTML page that needs no network, as `wavehash report` does.

    Args:
        config: The search's `Config`, a dict of its keys, or the path of a YAML file. With None, the page shows only
            the settings that the library holds.
        library: The `Library` that found the detections, or the path of its file. With None, the page has no families.
        detections: `Detections`, a replay's file or a state folder.
        data: The raw recordings of the detections, to show their waveforms: a `Stream`, or whatever `--data` takes.
        stations: An `Inventory`, or whatever `--stations` takes, to show on the map.
        out: The file to write, by custom ending in `.html`.
        locations: The relocated events to show on the map: the table from `relocate`, a `Catalog`, or a file.

    Raises:
        InputError: An input cannot be read, or the library is not the one that found the detections.

    Examples:
        >>> found = wavehash.detect("site.yaml", "site.whlib", "february.mseed")
        >>> wavehash.report("site.yaml", "site.whlib", found, "february.mseed", out="february.html")
        >>> with open("february.html", encoding="utf-8") as page:
        ...     "february: wavehash report" in page.read()
        True
    """
    named = (config, library, stations, locations)
    inputs = [path_of(given) for given in named if isinstance(given, str | os.PathLike)]
    settings = None if config is None else load_config(config)
    templates = None if library is None else templates_in(library)
    # A state folder is passed on as a path, because it also knows which times were searched.
    source = path_of(detections) if isinstance(detections, str | os.PathLike) else _detections_in(detections)
    searched = _searched_data(settings, templates, source, data)
    places = _stations(stations, templates, source, searched)
    inputs += [] if isinstance(source, Detections) else detection_files(source)
    refuse_overwriting([out := path_of(out)], [*inputs, *(searched.archive.recordings if searched else ())])
    with write_whole(out) as file, catalog_file(locations, "the locations") as relocated:
        file.write(report_page(settings, templates, source, searched, places, relocated, out.stem)[0])


def _detections_in(given: Found) -> Detections:
    if isinstance(given, str | os.PathLike):
        return load_detections(given)
    if isinstance(given, Detections):
        return given
    items = list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(one, detection.Detection) for one in items):
        raise TypeError(f"detections should be Detections or a path, not {type(given).__name__}")
    return Detections(items)


def _scope(library: Library | None, detections: Found) -> Scope:
    """Return the channels and the times that a data centre must be asked for to serve these detections."""
    scope = scope_of_detections(_detections_in(detections))
    return widened_scope(scope, library) if library else scope


def _searched_data(
    config: Config | None, library: Library | None, detections: Found, data: Recordings | None
) -> SearchedData | None:
    if data is None:
        return None
    if not library:
        raise InputError("`data` needs `library`: the library that the detections were made with")
    return open_searched_data(config, library, waveforms_in(data, lambda: _scope(library, detections)))


def _stations(
    stations: Sensors | None, library: Library | None, detections: Found, searched: SearchedData | None
) -> Stations | None:
    """Read the stations. A data centre is asked for the stations of the data, or else for those of the detections."""
    if not isinstance(places := stations_in(stations), DataCentre):
        return places
    return stations_for(places, searched.archive if searched else _scope(library, detections))
