"""This module builds, changes, stores and imports template libraries, and shows templates as ObsPy's streams."""

import logging
import os
from collections.abc import Iterable, Iterator, Mapping
from typing import TypeAlias

import obspy

from detector.catalog.event import Event
from detector.catalog.stations import Stations
from detector.core.config.channels import SeedCodes
from detector.core.config.schema import Config
from detector.core.datatypes.timebase import Grid
from detector.core.io.files import write_whole
from detector.hashing.encoder import SHIPPED, Encoder
from detector.templates import edit, library, storage
from detector.templates.eqcorrscan.tribe import read_tribe
from detector.templates.scopes import scope_of_events
from detector.waveforms.data_centres.service import DataCentre, Scope
from detector.waveforms.files.archive import Archive
from wavehash.config import Settings, load_config
from wavehash.inputs import (
    Events,
    Location,
    Recordings,
    Sensors,
    events_in,
    path_of,
    stations_for,
    stations_in,
    waveforms_in,
)
from wavehash.problems import reporting
from wavehash.workflows.templates import add_events, cut_templates
from wavehash.workflows.tribe import library_of_tribe, write_missing_config

log = logging.getLogger("detector.api")


class Library(Mapping[str, obspy.Stream]):
    """A library is a set of templates, from `build_library` or `load_library`.

    It reads like a dict from ids to streams.

    A template is the filtered recording of one known event. Its stream has a trace for each window, at the time at
    which it was cut and in the data's units. `stats.phase` is "P", "S", or None for a window that is not tied to one
    phase. The stream is a copy, so changing it does not change the library.

    Examples:
        >>> library = wavehash.load_library("site.whlib")
        >>> len(library), list(library)[:3]
        (10, ['ev01', 'ev02', 'ev03'])
        >>> print(library["ev01"][0])
        XX.S01..HHZ | 2024-01-01T00:00:... | 100.0 Hz, 800 samples
    """

    def __init__(self, _templates: library.Library) -> None:
        if not isinstance(_templates, library.Library):
            raise TypeError("a Library comes from build_library or load_library")
        self._templates, self._numbers = _templates, {name: number for number, name in enumerate(_templates.ids)}

    def __len__(self) -> int:
        return len(self._numbers)

    def __iter__(self) -> Iterator[str]:
        return iter(self._numbers)

    def __getitem__(self, template_id: str) -> obspy.Stream:
        own, number = self._templates, self._numbers[template_id]
        grid, traces = Grid(own.conditioning.sampling_rate), []
        for trace in range(*own.first_trace[number : number + 2]):
            channel, phase = own.window_of(trace)
            start = obspy.UTCDateTime(ns=grid.time_ns(int(own.start[number] + own.offset[trace])))
            header = SeedCodes.of(channel)._asdict() | {"starttime": start, "sampling_rate": grid.rate, "phase": phase}
            traces.append(obspy.Trace(own.waveform[trace] * own.scale[trace], header))
        return obspy.Stream(traces)

    def __repr__(self) -> str:
        low, high = self._templates.conditioning.band
        return f"<Library of {len(self)} templates on {len(self._templates.channels)} channels, {low:g} to {high:g} Hz>"

    @reporting
    def save(self, path: Location) -> None:
        """Write the library as a file for `load_library` and for the commands' `--templates`.

        Args:
            path: The file's name, by custom ending in `.whlib`. An older file is replaced once the new one is whole.

        Examples:
            >>> wavehash.build_library("site.yaml", "catalog.xml", "january.mseed").save("january.whlib")
            >>> len(wavehash.load_library("january.whlib"))
            10
        """
        with write_whole(path_of(path)) as file:
            storage.save_library(self._templates, file)


Templates: TypeAlias = Library | Location


def templates_in(given: Templates | library.Library | None) -> library.Library:
    """Return the detector's form of a library that is given as a path, or as the library of either package."""
    if isinstance(given, str | os.PathLike):
        return storage.load_library(path_of(given), threads=None)
    if not isinstance(given, Library | library.Library):
        raise TypeError(f"library should be a Library or a path, not {type(given).__name__}")
    return given._templates if isinstance(given, Library) else given


@reporting
def load_library(path: Location) -> Library:
    """Read a library's file.

    Args:
        path: A file from `Library.save` or from the command `wavehash templates build`.

    Raises:
        InputError: The file is missing, damaged or no library.

    Examples:
        >>> wavehash.load_library("site.whlib")
        <Library of 10 templates on 5 channels, 2 to 15 Hz>
    """
    return Library(templates_in(path))


@reporting
def build_library(
    config: Settings,
    catalog: Events,
    data: Recordings,
    stations: Sensors | None = None,
    *,
    model: Location | None = None,
) -> Library:
    """Cut a template for each event of a catalogue, as the command `wavehash templates build` does.

    A `DataWarning` names the events that the data does not cover, and the templates that miss their arrivals or hold
    only noise or a pulse.

    Args:
        config: A `Config`, a dict of its keys, or the path of a YAML file.
        catalog: The known events, with their picks if they have any: a `Catalog`, a pandas table with the columns of
            a CSV catalogue, or whatever `--catalog` takes.
        data: Their raw, unfiltered recordings: a `Stream`, or whatever `--data` takes. It should hold the noise between
            the events too, which `detection.mad_multiple` needs. The stream is not changed.
        stations: The stations' coordinates: an `Inventory`, or whatever `--stations` takes. With them and the
            configuration's `medium`, the arrivals that have no pick are predicted.
        model: The path of an encoder from `wavehash train`. By default the shipped one is used.

    Raises:
        InputError: An input cannot be read, or the data covers none of the events.
        OSError: A data centre does not answer.

    Examples:
        >>> catalog, stream = obspy.read_events("catalog.xml"), obspy.read("january.mseed")
        >>> wavehash.build_library("site.yaml", catalog[:6], stream)
        <Library of 6 templates on 5 channels, 2 to 15 Hz>
    """
    config, (events, name) = load_config(config), events_in(catalog)
    archive, places = _recordings_of(events, config, data, stations)
    encoder = Encoder.from_file(path_of(model) if model else SHIPPED, config.device)
    return Library(cut_templates(config, events, name, archive, places, encoder))


def _recordings_of(
    events: list[Event], config: Config, data: Recordings, stations: Sensors | None
) -> tuple[Archive, Stations | None]:
    """Open the events' recordings and read the stations. A data centre is asked only for what the events need."""
    places = stations_in(stations)
    scope = scope_of_events(events, None if isinstance(places, DataCentre) else places)
    archive = Archive(waveforms_in(data, lambda: scope), config)
    return archive, stations_for(places, Scope(tuple(archive.channels), scope.span_ns))


@reporting
def add_templates(
    config: Settings, library: Templates, catalog: Events, data: Recordings, stations: Sensors | None = None
) -> Library:
    """Return a library that also has templates for a catalogue's new events, as `wavehash templates add` makes it.

    Events that the library has already are passed over, so a catalogue that has grown can be added again. The library
    that you pass, or its file, is not changed.

    Args:
        config: A `Config`, a dict of its keys, or the path of a YAML file.
        library: A `Library`, or the path of its file.
        catalog: The events: a `Catalog`, a table, or whatever `--catalog` takes.
        data: Their raw, unfiltered recordings: a `Stream`, or whatever `--data` takes.
        stations: An `Inventory`, or whatever `--stations` takes, to predict the arrivals that have no pick.

    Raises:
        InputError: An input cannot be read, the library does not fit the configuration, or the library has an event's
            id at another time.

    Examples:
        >>> catalog = obspy.read_events("catalog.xml")
        >>> library = wavehash.build_library("site.yaml", catalog[:6], "january.mseed")
        >>> wavehash.add_templates("site.yaml", library, catalog, "january.mseed")
        <Library of 10 templates on 5 channels, 2 to 15 Hz>
    """
    settings, old, (events, name) = load_config(config), templates_in(library), events_in(catalog)
    return Library(add_events(settings, old, events, name, lambda: _recordings_of(events, settings, data, stations)))


@reporting
def remove_templates(library: Templates, ids: str | Iterable[str]) -> Library:
    """Return a library without some of its templates, as `wavehash templates remove` makes it.

    Args:
        library: A `Library`, or the path of its file. Neither is changed.
        ids: The id of a template, or several ids.

    Raises:
        InputError: The library has no template of such an id, or none would be left.

    Examples:
        >>> list(wavehash.remove_templates("site.whlib", ["ev01", "ev03"]))[:3]
        ['ev02', 'ev04', 'ev05']
    """
    return Library(edit.without(templates_in(library), [ids] if isinstance(ids, str) else list(ids)))


@reporting
def import_tribe(
    config: Settings, tribe: Location, data: Recordings | None = None, *, model: Location | None = None
) -> Library:
    """Make a library of an EQcorrscan Tribe or Party, as `wavehash templates import` does.

    Args:
        config: A `Config`, a dict of its keys, or the path of a YAML file. If that file is missing, it is written to
            suit the Tribe, and a `DataWarning` says so.
        tribe: The file from EQcorrscan's `Tribe.write` or `Party.write`.
        data: Raw recordings of the site's noise, which `detection.mad_multiple` needs: a `Stream`, or whatever `--data`
            takes.
        model: The path of an encoder from `wavehash train`. By default the shipped one is used.

    Raises:
        InputError: An input cannot be read, or the Tribe does not fit the configuration.

    Examples:
        >>> config = wavehash.load_config("site.yaml", {"template.length": 4})
        >>> wavehash.import_tribe(config, "tribe.tgz")
        <Library of 10 templates on 5 channels, 2 to 15 Hz>
    """
    members = read_tribe(path := path_of(tribe))
    if isinstance(config, str | os.PathLike) and (note := write_missing_config(path_of(config), members, path)):
        log.warning("%s", note)
    config = load_config(config)
    archive = None if data is None else Archive(waveforms_in(data, Scope), config)
    return Library(library_of_tribe(config, members, path, archive, path_of(model) if model else None))
