"""This module makes the map panel, which shows stations, templates and events in one frame of coordinates."""

from collections.abc import Iterable, Sequence

import numpy as np

from detector.catalog.stations import Stations
from detector.core.config.channels import SeedCodes
from detector.core.datatypes.place import KM_A_UNIT, LocalProjection, Place
from detector.core.io.errors import InputError, some
from detector.pages.panels import Json

MOST_TEMPLATES, _MOST_EVENTS = 1500, 4000

Source = tuple[str, Place, int]  # A source is a template's id, its place and its number of detections.


def station_places(stations: Stations, channels: Iterable[str], frame: str | None) -> dict[str, Place]:
    """Return by NET.STA the places of the channels' stations, or of all stations if there are no channels.

    Raise InputError if no such station is listed, or if only one of the stations and the templates' `frame` is
    geographic.
    """
    channels = list(channels)
    listed = [(name, stations.of(name)) for name in channels] or list(stations.places.items())
    places = {_station(name): place for name, place in reversed(listed) if place}
    if not places:
        raise InputError(f"{stations.name}: has none of the channels' stations: {some(channels)}")
    if frame and (frame == "geographic") != ((station_frame := next(iter(places.values())).frame) == "geographic"):
        raise InputError(f"{stations.name}: its coordinates are {station_frame}, and the templates' {frame}")
    return places


def station_map(stations: dict[str, Place], sources: Sequence[Source], events: Sequence[Place] = ()) -> Json | None:
    """Return the map panel's data, or None if there is nothing to show. Either all places are geographic, or none is.

    Of very many templates the map keeps those with the most detections, and of very many events an even sample.
    """
    centre = next(iter([*(place for _, place, _ in sources[:1]), *events[:1], *stations.values()]), None)
    if not centre:
        return None
    geographic = centre.frame == "geographic"

    def point(place: Place) -> list[float | None]:
        """Return a place as east, north and down. Longitudes run on without a jump across the date line."""
        if geographic:
            return [round(centre.second + (place.second - centre.second + 180) % 360 - 180, 7), place.first, place.down]
        scale = KM_A_UNIT[place.frame] / KM_A_UNIT[centre.frame]
        return [None if value is None else value * scale for value in (place.first, place.second, place.down)]

    busiest = sorted(sources, key=lambda source: -source[2])[:MOST_TEMPLATES]
    sample = np.linspace(0, len(events) - 1, min(len(events), _MOST_EVENTS)).round().astype(int).tolist()
    return {
        "frame": centre.frame,
        "km_a_unit": LocalProjection(centre).km_a_degree.tolist() if geographic else [KM_A_UNIT[centre.frame]] * 3,
        "stations": [[*point(place), name] for name, place in sorted(stations.items())],
        "templates": [[*point(place), name, count] for name, place, count in busiest],
        "events": [point(events[number]) for number in sample],
    }


def _station(name: str) -> str:
    return ".".join(filter(None, SeedCodes.of(name)[:2])) if name.count(".") > 1 else name
