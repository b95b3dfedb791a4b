"""This module converts the API's arguments (ObsPy's objects, pandas's tables and paths) to the detector's types."""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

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
from detector.waveforms.files.archive import Archive
from detector.waveforms.files.traces import Traces, is_signal, trace_packets
from wavehash.tables import is_table, temporary_file, write_table

if TYPE_CHECKING:
    import pandas

Location: TypeAlias = str | os.PathLike[str]
Recordings: TypeAlias = obspy.Stream | Location | Sequence[Location]
Sensors: TypeAlias = obspy.Inventory | Location
Events: TypeAlias = "obspy.Catalog | pandas.DataFrame | Location | Sequence[Location]"


def path_of(location: Location) -> Path:
    return Path(os.path.expanduser(location))


def _source(location: Location) -> Path | DataCentre:
    """Return the file or the data centre that a location names. Only a string can name a data centre, not a `Path`."""
    return source_of(os.path.expanduser(location)) if isinstance(location, str) else path_of(location)


def time_ns(time: obspy.UTCDateTime | datetime | str | None, what: str) -> int | None:
    """Return a time in nanoseconds since 1970. `what` is the argument's name, for messages."""
    if time is None:
        return None
    if not isinstance(time, obspy.UTCDateTime | datetime | str):
        raise TypeError(f"{what} should be a UTCDateTime, a datetime or text, not {type(time).__name__}")
    try:
        return parse_time(time) if isinstance(time, str) else int(obspy.UTCDateTime(time).ns)
    except ValueError as error:
        raise InputError(f"{what}: {error}") from None


def check_within(value: float, least: float, most: float, what: str) -> None:
    """Raise InputError unless the argument named `what` lies between the two bounds or on one of them."""
    if not least <= value <= most:
        raise InputError(f"{what} should be from {least} to {most}, not {value}")


def check_positive(value: float, what: str) -> None:
    """Raise InputError unless the argument named `what` is finite and above zero."""
    if not 0 < value < math.inf:
        raise InputError(f"{what} should be above 0, not {value}")


def _items(given: object, kinds: Any, expected: str) -> list[Any]:
    """Flatten streams, catalogues and lists to one list of objects of `kinds`, or raise TypeError with `expected`."""
    if isinstance(given, kinds):
        return [given]
    if not isinstance(given, obspy.Stream | obspy.Catalog | Iterable) or isinstance(given, str | bytes):
        raise TypeError(f"{expected}, not {type(given).__name__}")
    return [item for part in given for item in _items(part, kinds, expected)]


def packets_in(given: object) -> list[Packet]:
    """Return the samples of traces and streams as packets. Traces that hold no signal, such as logs, are left out."""
    items = _items(given, obspy.Trace | Packet, "the data should be ObsPy's traces or streams")
    traces = enumerate((item for item in items if not isinstance(item, Packet) and is_signal(item)), 1)
    return [item for item in items if isinstance(item, Packet)] + [
        packet for number, trace in traces for packet in trace_packets(trace, number)
    ]


def waveforms_in(data: object, scope: Callable[[], Scope]) -> list[Path | Traces | DataCentre]:
    """Convert the argument `data` to the paths, traces and data centres that an `Archive` can open.

    `scope` tells a data centre which channels and times are needed.
    """
    items = _items(data, obspy.Trace | Packet | str | os.PathLike, "data should be a Stream, a Trace or paths")
    paths = [scoped(_source(item), scope) for item in items if isinstance(item, str | os.PathLike)]
    traces = [item for item in items if not isinstance(item, str | os.PathLike)]
    return [*paths, *([Traces("the stream", packets_in(traces))] if traces or not paths else [])]


def events_in(catalog: object) -> tuple[list[Event], str]:
    """Return a catalogue's events, and a name for the catalogue in messages."""
    if is_table(catalog):
        with temporary_file("the catalogue") as path:
            write_table(catalog, path)
            return read_catalog(path), path.name
    items = _items(catalog, ObspyEvent | str | os.PathLike, "catalog should be a Catalog, an Event or paths")
    paths = [_source(item) for item in items if not isinstance(item, ObspyEvent)]
    if not paths:
        return events_of(items, "the catalogue"), "the catalogue"
    if len(paths) < len(items):
        raise TypeError("catalog should be either ObsPy's events or paths, not both")
    return read_catalog(*paths), some([str(path) for path in paths], 3)


@contextmanager
def catalog_file(catalog: object, name: str) -> Iterator[Path | None]:
    """Give a catalogue's path. A table or a `Catalog` is written to a temporary file that messages call `name`."""
    if catalog is None or isinstance(catalog, str | os.PathLike):
        yield None if catalog is None else path_of(catalog)
        return
    with temporary_file(name) as path:
        if is_table(catalog):
            write_table(catalog, path)
        elif isinstance(catalog, obspy.Catalog):
            catalog.write(str(path), format="QUAKEML")
        else:
            raise TypeError(f"{name} should be a DataFrame, a Catalog or a path, not {type(catalog).__name__}")
        yield path


def stations_in(stations: object) -> Stations | DataCentre | None:
    """Read the stations from an `Inventory`, a file or a data centre.

    A data centre whose query names no stations is returned unread, so that `stations_for` can ask it once the channels
    are known.
    """
    if isinstance(stations, obspy.Inventory):
        return stations_of(stations, "the inventory")
    if isinstance(stations, str | os.PathLike):
        source = _source(stations)
        return (chosen_stations(source) or source) if isinstance(source, DataCentre) else read_stations(source)
    if stations is not None:
        raise TypeError(f"stations should be an Inventory or a path, not {type(stations).__name__}")
    return None


def stations_for(stations: Stations | DataCentre | None, wanted: Archive | Scope) -> Stations | None:
    """Return the stations. If `stations` is a data centre, request those of the channels and times in `wanted`."""
    if not isinstance(stations, DataCentre):
        return stations
    scope = Scope(tuple(wanted.channels), (wanted.start_ns, wanted.end_ns)) if isinstance(wanted, Archive) else wanted
    return read_stations(scoped(stations, lambda: scope))
