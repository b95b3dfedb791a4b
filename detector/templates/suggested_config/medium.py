"""This module estimates the wave speeds of a uniform medium, from picks or else from the onsets in the data."""

from collections.abc import Sequence

import numpy as np
import scipy.ndimage

from detector.catalog.event import Event
from detector.catalog.stations import Stations
from detector.core.config.schema import MediumConfig
from detector.core.config.starter import Key, rounded
from detector.core.datatypes.arrays import F64
from detector.core.datatypes.place import points_km
from detector.core.datatypes.timebase import Grid
from detector.templates.arrivals import arrivals_of, sensor_places
from detector.templates.cutter import Cutter

_CRUST_SPEED, _SPEED_RATIO = 5.8, 1.73
# These P speeds in km/s are tried. They span loose ground, the mantle and the materials of laboratory specimens.
_SPEEDS = np.geomspace(1.0, 9.0, 221)
_LEAST_PICKS = 3
_MOST_TRACES, _LONGEST_SAMPLES = 512, 2**14
_LEAST_RISE = 0.3  # The logarithm of the power must rise by this much at the average arrival.


def distances_km(events: Sequence[Event], channels: Sequence[str], stations: Stations) -> F64:
    """Return the distance from each event (rows) to each channel's sensor (columns), or NaN where it is unknown.

    At least one event must have a location.
    """
    geographic = next(event.place.frame for event in events if event.place) == "geographic"
    sensors = points_km(sensor_places(channels, stations, geographic))
    return np.array([np.linalg.norm(sensors - at, axis=1) for at in points_km([event.place for event in events])])


def medium_of_picks(events: Sequence[Event], channels: Sequence[str], km: F64) -> list[Key]:
    """Return the keys of `medium` from the median of distance over picked travel time, or none if picks are too few.

    `km` holds the distances by event and channel.
    """
    seconds = np.array([each.seconds for each in arrivals_of(events, channels)])
    with np.errstate(divide="ignore", invalid="ignore"):
        speeds = np.moveaxis(km[:, :, None] / seconds, 2, 0)
    usable = (each[(each > 0.01) & (each < 17)] for each in speeds)
    p_speed, s_speed = (float(np.median(each)) if len(each) >= _LEAST_PICKS else None for each in usable)
    why = "km/s: the median of distance over travel time, at the {} picks"
    if not p_speed:
        return [_p_key(s_speed * _SPEED_RATIO, f"{why.format('S')}, times {_SPEED_RATIO}")] if s_speed else []
    slower = (
        [Key("medium.s_speed", rounded(s_speed, 3), why.format("S"))] if s_speed and 1.2 * s_speed < p_speed else []
    )
    return [_p_key(p_speed, why.format("P")), *slower]


def medium_of_onsets(events: Sequence[Event], cutter: Cutter, km: F64, rate: float, period: float) -> list[Key]:
    """Estimate the P speed from the waveforms, and return that speed as a key of the suggested configuration.

    The best speed is the one at whose predicted P and S times the data's power rises most. If no speed fits clearly,
    the speed is guessed. `km` holds the distances by event and channel, and `period` is the band's longest period in
    samples.
    """
    nearest = np.argsort(km, axis=1)[:, : max(1, _MOST_TRACES // len(events))]
    km, span = np.take_along_axis(km, nearest, axis=1), max(2, round(period / 4))
    at = (np.nan_to_num(km, nan=np.inf)[:, :, None, None] * rate / _SPEEDS[:, None] * [1, _SPEED_RATIO]) + 2 * span
    length = int(min(at[np.isfinite(at)].max(initial=0), _LONGEST_SAMPLES)) + 2 * span
    rows = [
        (channels, np.full(len(channels), Grid(rate).index(e.time_ns)))
        for e, channels in zip(events, nearest, strict=True)
    ]
    scores = np.zeros(len(_SPEEDS))
    for row, cut in cutter.cut_rows(rows, 2 * span, length):
        power = np.square(cut, dtype=np.float64)
        with np.errstate(divide="ignore", invalid="ignore"):
            level = np.log(scipy.ndimage.convolve1d(power, np.ones(span), mode="nearest"))
            rise = np.roll(level, -(span // 2), axis=1) - np.roll(level, span - span // 2, axis=1)
        rise = np.nan_to_num(rise, posinf=0, neginf=0).clip(-3, 3)
        rise[:, -span:] = 0
        places = at[row].clip(max=length - 1).astype(np.int64).reshape(len(cut), -1)
        scores += np.take_along_axis(rise, places, axis=1).reshape(at[row].shape).sum(axis=(0, 2))
    if scores.max() <= 2 * _LEAST_RISE * np.isfinite(km).sum() or scores.argmax() in (0, len(_SPEEDS) - 1):
        return guessed_medium()
    return [_p_key(float(_SPEEDS[scores.argmax()]), "km/s: the speed that best fits the onsets in the data")]


def guessed_medium() -> list[Key]:
    """Return the key of a P speed that is usual for the upper crust."""
    return [_p_key(_CRUST_SPEED, "km/s: a guess, that of the upper crust")]


def as_medium(keys: list[Key]) -> MediumConfig:
    """Return the `medium` section of a configuration with these keys."""
    return MediumConfig.model_validate({key.name.removeprefix("medium."): key.value for key in keys})


def _p_key(speed: float, why: str) -> Key:
    return Key("medium.p_speed", rounded(speed, 3), why)
