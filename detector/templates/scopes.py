"""What events, libraries and recordings need of a data centre."""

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

_AROUND_NS = 3600 * NS  # For the waves to arrive, and for noise beside a short sequence.


def scoped(source: Source, scope: Callable[[], Scope]) -> Source:
    """Anything but a service stays as it is."""
    return replace(source, scope=scope) if isinstance(source, DataCentre) else source


def around(times_ns: Sequence[int], channels: Iterable[str]) -> Scope:
    span_ns = (min(times_ns) - _AROUND_NS, max(times_ns) + _AROUND_NS) if times_ns else (None, None)
    return Scope(tuple(sorted(set(channels))), span_ns, tuple(times_ns))


def scope_of_events(events: Sequence[Event], stations: Stations | None) -> Scope:
    """The stations that are listed or picked. An event without picks is cut on any, so then only a list limits them."""
    names = {station_of(key) for key in stations.places} if stations else set()
    if names or all(event.picks_ns for event in events):
        names |= {station for event in events for station in event.picks_ns}
    patterns = (".".join(SeedCodes(network or "*", station, "*", "*")) for network, station in names)
    return around([min(event.picks_ns.values(), default=event.time_ns) for event in events], patterns)


def chosen_stations(service: DataCentre) -> Stations | None:
    """None if the service is to give whichever stations the data has."""
    return read_stations(replace(service, scope=Scope)) if service.chooses_stations else None
