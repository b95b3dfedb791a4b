"""ObsPy's objects and paths, as what the detector reads."""

import os
from collections.abc import Callable, Iterable
from datetime import datetime
from pathlib import Path
from typing import Any, TypeAlias

import obspy
from obspy.core.event import Event as ObspyEvent

from detector.catalog.event import Event
from detector.catalog.events import events_of, read_catalog
from detector.catalog.stations import Stations, read_stations, stations_of
from detector.core.datatypes.packet import Packet
from detector.core.datatypes.timebase import parse_time
from detector.core.io.errors import InputError, some
from detector.templates.scopes import chosen_stations, scoped
from detector.waveforms.data_centres.service import DataCentre, Scope, source_of
from detector.waveforms.files.traces import Traces, is_signal, packets_of

Location: TypeAlias = str | os.PathLike[str]


def path_of(location: Location) -> Path:
    return Path(os.path.expanduser(location))


def _source(location: Location) -> Path | DataCentre:
    """Only text can name a data centre."""
    return source_of(os.path.expanduser(location)) if isinstance(location, str) else path_of(location)


def time_ns(time: obspy.UTCDateTime | datetime | str | None, what: str) -> int | None:
    if time is None:
        return None
    if not isinstance(time, obspy.UTCDateTime | datetime | str):
        raise TypeError(f"{what} should be a UTCDateTime, a datetime or text, not {type(time).__name__}")
    try:
        return parse_time(time) if isinstance(time, str) else int(obspy.UTCDateTime(time).ns)
    except ValueError as error:
        raise InputError(f"{what}: {error}") from None


def _items(given: object, kinds: Any, expected: str) -> list[Any]:
    """A stream, a catalogue and a list of them are all flattened."""
    if isinstance(given, kinds):
        return [given]
    if not isinstance(given, obspy.Stream | obspy.Catalog | Iterable) or isinstance(given, str | bytes):
        raise TypeError(f"{expected}, not {type(given).__name__}")
    return [item for part in given for item in _items(part, kinds, expected)]


def packets_in(given: object) -> list[Packet]:
    items = _items(given, obspy.Trace | Packet, "the data should be ObsPy's traces or streams")
    traces = enumerate((item for item in items if not isinstance(item, Packet) and is_signal(item)), 1)
    return [item for item in items if isinstance(item, Packet)] + [
        packet for number, trace in traces for packet in packets_of(trace, number)
    ]


def waveforms_in(data: object, scope: Callable[[], Scope]) -> list[Path | Traces | DataCentre]:
    items = _items(data, obspy.Trace | Packet | str | os.PathLike, "data should be a Stream, a Trace or paths")
    paths = [scoped(_source(item), scope) for item in items if isinstance(item, str | os.PathLike)]
    traces = [item for item in items if not isinstance(item, str | os.PathLike)]
    return [*paths, *([Traces("the stream", packets_in(traces))] if traces or not paths else [])]


def events_in(catalog: object) -> tuple[list[Event], str]:
    """With a name for messages."""
    items = _items(catalog, ObspyEvent | str | os.PathLike, "catalog should be a Catalog, an Event or paths")
    paths = [_source(item) for item in items if not isinstance(item, ObspyEvent)]
    if not paths:
        return events_of(items, "the catalogue"), "the catalogue"
    if len(paths) < len(items):
        raise TypeError("catalog should be either ObsPy's events or paths, not both")
    return read_catalog(*paths), some([str(path) for path in paths], 3)


def stations_in(stations: object) -> Stations | DataCentre | None:
    """A service is left as it is if it must be told which stations the data has."""
    if isinstance(stations, obspy.Inventory):
        return stations_of(stations, "the inventory")
    if isinstance(stations, str | os.PathLike):
        source = _source(stations)
        return (chosen_stations(source) or source) if isinstance(source, DataCentre) else read_stations(source)
    if stations is not None:
        raise TypeError(f"stations should be an Inventory or a path, not {type(stations).__name__}")
    return None
