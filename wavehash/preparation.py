"""This module offers the two steps ahead of a search: suggesting a configuration, and checking the inputs."""

import os
from datetime import datetime
from functools import cache
from typing import TYPE_CHECKING

import obspy

from detector.analysis.input_checks.finding import Finding
from detector.catalog.event import Event
from detector.catalog.stations import Stations
from detector.core.io.errors import InputError
from detector.core.io.files import write_whole
from detector.templates.library import Library
from detector.templates.scopes import scope_of_events
from detector.waveforms.data_centres.service import DataCentre, Scope
from detector.waveforms.files.archive import Archive
from wavehash.config import Config, Settings, load_config
from wavehash.inputs import (
    Events,
    Location,
    Recordings,
    Sensors,
    check_positive,
    events_in,
    path_of,
    stations_for,
    stations_in,
    time_ns,
    waveforms_in,
)
from wavehash.library import Templates, templates_in
from wavehash.problems import reporting, reworded
from wavehash.tables import table_of, temporary_file
from wavehash.workflows.check import check_inputs
from wavehash.workflows.detections import widened_scope
from wavehash.workflows.init import ConfigAdviser

if TYPE_CHECKING:
    import pandas


@reporting
def suggest_config(
    catalog: "Events | None",
    data: Recordings,
    stations: Sensors | None = None,
    *,
    out: Location | None = None,
    rate: float | None = None,
    start: obspy.UTCDateTime | datetime | str | None = None,
) -> Config:
    """Look at a site's recordings and catalogue, and return a configuration to start from, as `wavehash init` does.

    Review the band, the windows and the threshold before you rely on them. `load_config` changes single keys.

    Args:
        catalog: The known events, to which the band and the windows are fitted: a `Catalog`, a table, or whatever
            `--catalog` takes. With None, the band is fitted to the data's transients and the windows are a guess.
        data: Raw, unfiltered recordings: a `Stream`, or whatever `--data` takes.
        stations: An `Inventory`, or whatever `--stations` takes, to estimate the medium and predict arrivals.
        out: A new YAML file to write as well. Its comments give the reason for each setting.
        rate: The sampling rate in Hz of files that do not state it.
        start: The start time of files that do not state it.

    Raises:
        InputError: An input cannot be read, or `out` exists already.

    Examples:
        >>> config = wavehash.suggest_config("catalog.xml", "january.mseed", out="suggested.yaml")
        >>> config.sampling_rate, config == wavehash.load_config("suggested.yaml")
        (100.0, True)
    """
    if out is not None and os.path.isfile(path_of(out)):
        raise InputError(f"{path_of(out)}: exists already; name another file with `out`")
    if stations is not None and catalog is None:
        raise InputError("`stations` needs `catalog`, whose events the arrivals are predicted for")
    if rate is not None:
        check_positive(rate, "rate")
    events, places = None if catalog is None else events_in(catalog), stations_in(stations)
    sources = waveforms_in(data, lambda: _scope(events, places))
    adviser = ConfigAdviser(sources, rate and float(rate), time_ns(start, "start"))
    text, _ = adviser.suggest(events, stations_for(places, adviser.archive))
    if out is not None:
        with write_whole(path_of(out)) as file:
            file.write(text.encode())
    with temporary_file("the suggested configuration") as path:
        path.write_bytes(text.encode())
        return load_config(path)


@reporting
def check(
    config: Settings,
    library: Templates | None = None,
    data: Recordings | None = None,
    stations: Sensors | None = None,
    *,
    catalog: "Events | None" = None,
    seconds: float = 30.0,
) -> "pandas.DataFrame":
    """Say what is wrong with a configuration and its inputs before a long run, as `wavehash check` does.

    The table has a row for each finding, with its `level` ("ok", "warning" or "error") and its `text`. An input that
    cannot be read gives a row of level "error" and raises nothing, so that it does not hide the other findings.

    Args:
        config: A `Config`, a dict of its keys, or the path of a YAML file.
        library: A `Library`, or the path of its file.
        data: Raw recordings: a `Stream`, or whatever `--data` takes. With a library, a part of them is searched.
        stations: An `Inventory`, or whatever `--stations` takes, to check that every channel has coordinates.
        catalog: The known events: a `Catalog`, a table, or whatever `--catalog` takes.
        seconds: The longest time to listen to each live source in the configuration's `service.source`. The sources
            are tried only with a library and without `data`.

    Raises:
        InputError: The configuration itself cannot be read.

    Examples:
        >>> findings = wavehash.check("site.yaml", "site.whlib", obspy.read("february.mseed")[:2])
        >>> print(findings[findings.level == "error"].text.iloc[0])
        data: 2 usable channels, and min_channels is 4; ...
    """
    config, findings = load_config(config), list[Finding]()
    check_positive(seconds, "seconds")

    @cache
    def read_library() -> Library | None:
        return None if library is None else templates_in(library)

    @cache
    def read_catalog() -> tuple[list[Event], str] | None:
        return None if catalog is None else events_in(catalog)

    def scope() -> Scope:
        events, templates = read_catalog(), read_library()
        of_events = _scope(events, stations_in(stations) if events else None)
        return widened_scope(of_events, templates) if templates else of_events

    @cache
    def read_data() -> Archive | None:
        return None if data is None else Archive(waveforms_in(data, scope), config)

    def read_stations() -> Stations | None:
        places = stations_in(stations)
        return stations_for(places, read_data() or scope()) if isinstance(places, DataCentre) else places

    check_inputs(
        config,
        findings.append,
        read_library=read_library,
        read_data=read_data,
        read_stations=read_stations,
        read_catalog=read_catalog,
        listen_seconds=seconds if data is None else None,
    )
    rows = [(level, reworded(text)) for level, text in findings]
    return table_of([("level", "text"), *rows], {"level": "string", "text": "string"})


def _scope(catalog: tuple[list[Event], str] | None, stations: Stations | DataCentre | None) -> Scope:
    """Return the channels and the times that a data centre must be asked for to get a catalogue's waveforms."""
    return scope_of_events(catalog[0], None if isinstance(stations, DataCentre) else stations) if catalog else Scope()
