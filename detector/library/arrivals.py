"""P and S arrivals in a uniform medium, where the catalogue has no picks."""

import logging
from dataclasses import replace

import numpy as np

from detector.arrays import F64
from detector.config import MediumConfig
from detector.errors import InputError, some
from detector.library.library import Library
from detector.library.stations import Stations
from detector.place import Plane

log = logging.getLogger(__name__)


def sensors_km(channels: list[str], stations: Stations, plane: Plane) -> F64:
    """[channel, axis], with NaN for a channel that the stations' file lacks."""
    places, km = [stations.of(channel) for channel in channels], np.full((len(channels), 3), np.nan)
    missing = [channel for channel, place in zip(channels, places, strict=True) if not place]
    if len(missing) == len(channels):
        raise InputError(f"{stations.name}: has {some(list(stations.places))}, and none of {some(channels)}")
    if missing:
        log.warning("%s: has no coordinates for %s", stations.name, some(missing))
    try:
        km[[bool(place) for place in places]] = plane.km([place for place in places if place])
    except ValueError as error:
        raise InputError(f"{stations.name}: does not fit the events' locations: {error}") from None
    return km


def speeds_of(medium: MediumConfig) -> F64:
    """[phase] in km/s."""
    if not medium.speeds:
        raise InputError("travel times need the waves' speed: set medium.p_speed in the config, in km/s")
    return np.array(list(medium.speeds.values()))


def with_predicted_arrivals(library: Library, stations: Stations, medium: MediumConfig) -> Library:
    """Where one phase is picked, the other is predicted from it, which takes out the model's error on that path."""
    speeds, places = speeds_of(medium), [library.place_of(number) for number in range(len(library.ids))]
    if not (known := [place for place in places if place]):
        raise InputError(f"{library.name}: --stations is of no use, because no event has a location")
    plane, sources = Plane(known[0]), np.full((len(places), 3), np.nan)
    sources[[bool(place) for place in places]] = plane.km(known)
    paths = sources[library.template_of_trace] - sensors_km(library.channels, stations, plane)[library.channel]
    by_model = np.linalg.norm(paths, axis=1)[:, None] / speeds
    by_pick = (library.arrival * speeds)[:, ::-1] / speeds
    predicted = np.where(np.isnan(by_pick + by_model), by_model, by_pick)
    return replace(library, arrival=np.where(library.picked, library.arrival, predicted))
