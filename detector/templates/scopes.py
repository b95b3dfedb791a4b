"""This module works out which channels and times a command needs from a data centre. That is called a *scope*."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import TypeVar

from detector.catalog.event import Event
from detector.catalog.station_names import station_of
from detector.catalog.stations import Stations, read_stations
from detector.core.config.channels import SeedCodes
from detector.core.datatypes.timebase import NS
from detector.waveforms.data_centres.service import DataCentre, Scope

Source = TypeVar("Source")

_AROUND_NS = 3600 * NS  # This margin lets the waves arrive, and gives noise beside a short sequence.


def scoped(source: Source, scope: Callable[[], Scope]) -> Source:
    """Return a data centre whose query takes any missing channels and times from `scope()`.

    Any other source is returned unchanged.
    """
    return replace(source, scope=scope) if isinstance(source, DataCentre) else source


def scope_around(times_ns: Sequence[int], channels: Iterable[str]) -> Scope:
    """Return a request for these channels, from an hour before the first time to an hour after the last."""
    span_ns = (min(times_ns) - _AROUND_NS, max(times_ns) + _AROUND_NS) if times_ns else (None, None)
    return Scope(tuple(sorted(set(channels))), span_ns, tuple(times_ns))


def scope_of_events(events: Sequence[Event], stations: Stations | None) -> Scope:
    """Return what to request from a data centre for the events' templates: their times, and listed or picked stations.

    An event without picks is cut on every station, so in that case only a list of `stations` limits the request.
    """
    names = {station_of(key) for key in stations.places} if stations else set()
    if names or all(event.picks_ns for event in events):
        names |= {station for event in events for station in event.picks_ns}
    patterns = (".".join(SeedCodes(network or "*", station, "*", "*")) for network, station in names)
    return scope_around([min(event.picks_ns.values(), default=event.time_ns) for event in events], patterns)


def chosen_stations(service: DataCentre) -> Stations | None:
    """Fetch the stations that the service's query selects by code or region, or return None if it selects none.

    With None, the caller later asks the service for the stations that the data has.
    """
    return read_stations(replace(service, scope=Scope)) if service.chooses_stations else None
