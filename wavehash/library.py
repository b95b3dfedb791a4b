"""Templates: cut from a catalogue's events, kept in a file, and shown as ObsPy's streams."""

import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import TypeAlias

import obspy

from detector.catalog.stations import read_stations
from detector.core.config.channels import SeedCodes
from detector.core.datatypes.timebase import Grid
from detector.core.io.files import write_whole
from detector.hashing.encoder import SHIPPED, Encoder
from detector.templates import build, library, storage
from detector.templates.quality import flaws
from detector.templates.scopes import scope_of_events, scoped
from detector.waveforms.data_centres.service import DataCentre, Scope
from detector.waveforms.files.archive import Archive
from wavehash.cli.options import progress_bar
from wavehash.config import Settings, load_config
from wavehash.inputs import Location, events_in, path_of, stations_in, waveforms_in
from wavehash.problems import reporting

log = logging.getLogger("detector.api")


class Library(Mapping[str, obspy.Stream]):
    """A set of templates, from `build_library` or `load_library`. It reads like a dict from ids to streams.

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
    catalog: obspy.Catalog | Location | Sequence[Location],
    data: obspy.Stream | Location | Sequence[Location],
    stations: obspy.Inventory | Location | None = None,
    *,
    model: Location | None = None,
) -> Library:
    """Cut a template for each event of a catalogue, as the command `wavehash templates build` does.

    A `DataWarning` names the events that the data does not cover, and the templates that miss their arrivals or hold
    only noise or a pulse.

    Args:
        config: A `Config`, a dict of its keys, or the path of a YAML file.
        catalog: The known events, with their picks if they have any: a `Catalog`, or whatever `--catalog` takes.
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
    places = stations_in(stations)
    scope = scope_of_events(events, None if isinstance(places, DataCentre) else places)
    archive = Archive(waveforms_in(data, lambda: scope), config)
    if isinstance(places, DataCentre):
        places = read_stations(scoped(places, lambda: Scope(tuple(archive.channels), scope.span_ns)))
    encoder = Encoder.from_file(path_of(model) if model else SHIPPED, config.device)
    with progress_bar("cutting", len(events), unit=" events", delay=2) as bar:
        built = build.build_library(config, events, name, archive, encoder, bar.update, places)
    for text in flaws(built):
        log.warning("%s: %s", name, text)
    return Library(built)
