"""This module finds when P and S reach each channel: as picked, or else as the medium's speeds predict."""

import logging
from collections.abc import Iterator, Sequence
from itertools import repeat
from typing import NamedTuple

import numpy as np

from detector.catalog.event import PHASES, Event
from detector.catalog.stations import Stations
from detector.catalog.travel_times import travel_times
from detector.core.config.channels import SeedCodes
from detector.core.config.schema import MediumConfig
from detector.core.datatypes.arrays import F64, Bool
from detector.core.datatypes.place import LocalProjection, Place, points_km
from detector.core.datatypes.timebase import NS
from detector.core.io.errors import InputError, some

log = logging.getLogger(__name__)


class Arrivals(NamedTuple):
    """Arrivals holds the P and S times of one event at every channel."""

    seconds: F64  # These are seconds after the event's time, by channel and phase. NaN means unknown.
    picked: Bool  # This says, by channel and phase, whether the time is a pick and not a prediction.


def sensor_places(channels: Sequence[str], stations: Stations, geographic: bool) -> list[Place | None]:
    """Return the place of each channel's sensor, or None for a channel that the stations' file lacks.

    `geographic` says whether the events are located by latitude and longitude. Raise InputError if the sensors are
    located in the other way, or if the file has none of the channels.
    """
    places = [stations.of(channel) for channel in channels]
    missing = [channel for channel, place in zip(channels, places, strict=True) if not place]
    if len(missing) == len(channels):
        raise InputError(f"{stations.name}: has {some(list(stations.places))}, and none of {some(channels)}")
    if missing:
        log.warning("%s: has no coordinates for %s", stations.name, some(missing))
    if any(place and (place.frame == "geographic") != geographic for place in places):
        cause = "geographic and Cartesian coordinates cannot be mixed"
        raise InputError(f"{stations.name}: does not fit the events' locations: {cause}")
    return places


def sensors_km(channels: list[str], stations: Stations, projection: LocalProjection) -> F64:
    """Return each channel's km east, north and down in `projection`, or NaN for a channel that `stations` lacks."""
    places = sensor_places(channels, stations, projection.frame == "geographic")
    km = np.full((len(channels), 3), np.nan)
    km[[bool(place) for place in places]] = projection.km([place for place in places if place])
    return km


def speeds_of(medium: MediumConfig) -> F64:
    """Return the speeds of P and of S in km/s. Raise InputError if the configuration gives none."""
    if not medium.speeds:
        raise InputError("travel times need the waves' speed: set medium.p_speed in the config, in km/s")
    return np.array(list(medium.speeds.values()))


def arrivals_of(
    events: Sequence[Event],
    channels: Sequence[str],
    stations: Stations | None = None,
    medium: MediumConfig | None = None,
) -> Iterator[Arrivals]:
    """Yield each event's P and S arrivals at the channels. With `stations` and `medium`, missing picks are predicted.

    Where only one phase is picked, the other is scaled from that pick, which takes out the model's error on that path.
    """
    by_station: dict[str, list[int]] = {}
    for number, channel in enumerate(channels):
        by_station.setdefault(SeedCodes.of(channel).station, []).append(number)
    unknown = np.full((len(channels), len(PHASES)), np.nan)
    modelled = _modelled(events, channels, stations, medium) if stations and medium else repeat(unknown)
    for event, by_model in zip(events, modelled, strict=False):
        picks = unknown.copy()
        for column, phase in enumerate(PHASES):
            for code in {code for _, code in event.phases_ns.get(phase, ())}:
                for number in by_station.get(code, ()):
                    if (at_ns := event.pick_ns(channels[number], phase)) is not None:
                        picks[number, column] = (at_ns - event.time_ns) / NS
        with np.errstate(divide="ignore", invalid="ignore"):
            by_pick = by_model * (picks / by_model)[:, ::-1]
        picked = np.isfinite(picks)
        yield Arrivals(np.where(picked, picks, np.where(np.isfinite(by_pick), by_pick, by_model)), picked)


def _modelled(
    events: Sequence[Event], channels: Sequence[str], stations: Stations, medium: MediumConfig
) -> Iterator[F64]:
    """Return each event's predicted travel times in seconds, by channel and phase."""
    if not medium.predicts:
        raise InputError("travel times need the waves' speed: set medium.p_speed (km/s), medium.layers or medium.model")
    if not (first := next((event.place for event in events if event.place), None)):
        raise InputError(f"{stations.name}: is of no use, because no event has a location")
    geographic = first.frame == "geographic"
    sensors = points_km(sensor_places(channels, stations, geographic))
    return travel_times(medium, points_km([event.place for event in events]), sensors, geographic)
