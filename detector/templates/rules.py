"""This module suggests the configuration's keys under `detection` from the windows that some templates have."""

import math
from collections.abc import Sequence

import numpy as np

from detector.catalog.event import Event
from detector.core.config.channels import station_numbers
from detector.core.config.starter import Key, rounded
from detector.core.datatypes.arrays import F64
from detector.core.datatypes.place import points_km
from detector.core.datatypes.timebase import NS, Grid
from detector.templates.windows import Windows

_MOST_COMPARED = 256
_SAME_MOVEOUT = 0.1  # Two moveouts agree if they differ by at most this share of a window's length.
_LEAST_SHARED = 3  # A moveout says nothing with fewer windows of different starts than this.
_LONGEST_SEPARATION = 1.5  # The separation is at most this many window lengths.
_REACH_MARGIN = 1.25  # This factor allows for the events that were not compared.
_WIDE_KM = 100


def count_keys(
    windows: Sequence[Windows], channels: Sequence[str], at_most: tuple[int, int] | None = None
) -> list[Key]:
    """Return `min_channels` and `min_stations`, as half of the windows and stations that the usual template has.

    Each is lowered until nine in ten templates have enough, and to the (windows, stations) of `at_most`.
    """
    station = np.array(station_numbers(channels))
    counts = [len(each.channel) for each in windows], [len(set(station[each.channel])) for each in windows]
    keys = []
    for name, what, each, most in zip(
        ("channels", "stations"),
        ("windows that must have data", "stations that must have data"),
        counts,
        at_most or map(max, counts),
        strict=True,
    ):
        usual = round(float(np.median(each)))
        least = min(math.ceil(usual / 2), int(np.quantile(each, 0.1, method="lower")), most)
        keys.append(Key(f"detection.min_{name}", max(1, least), f"{what}; the usual template has {usual}"))
    return keys


def separation_key(events: Sequence[Event], windows: Sequence[Windows], rate: float, length: float) -> Key:
    """Return `min_separation` for templates whose windows each hold one phase and last `length` seconds.

    The separation is at least a window's length, because two matches that are closer share their samples. A detection
    is timed by its template's origin. Two templates with one moveout match the same waves, so an event would be
    reported twice if their origin times disagreed by more than the separation.
    """
    step = math.ceil(len(events) / _MOST_COMPARED)
    disagreement = 1.1 * _disagreement(_delays(events[::step], windows[::step], rate), _SAME_MOVEOUT * length)
    if disagreement <= length:
        return Key(
            "detection.min_separation",
            rounded(length, 4),
            "the least seconds between two detections: a window's length",
        )
    why = "the least seconds between two detections: raised to cover the errors of the catalogue's origin times"
    return Key("detection.min_separation", rounded(min(disagreement, _LONGEST_SEPARATION * length)), why)


def independence_keys(events: Sequence[Event], windows: Sequence[Windows], channels: Sequence[str]) -> list[Key]:
    """Return `independent_km`, the distance beyond which templates do not suppress each other's matches.

    Templates that share a station can match the same waves, so the distance exceeds that of every such pair. If no two
    events lie further apart than that, a wide region gets the key as a comment, and a small region gets an empty list.
    """
    step, station = math.ceil(len(events) / _MOST_COMPARED), np.array(station_numbers(channels))
    points = points_km([event.place for event in events[::step]])
    km = np.sqrt(np.nansum((points[:, None] - points) ** 2, axis=2))
    uses = np.array([np.isin(station, station[placed.channel]) for placed in windows[::step]])
    name, reach = "detection.independent_km", _REACH_MARGIN * km[uses @ uses.T].max(initial=0)
    if len(beyond := km[km > reach]):
        why = "templates further apart share no station, and so do not suppress each other"
        return [Key(name, rounded(max(reach, beyond.min() / 2)), why)]
    why = "keeps simultaneous events this far apart; but these share stations, so one may be reported twice"
    return [Key(name, _WIDE_KM, why, is_set=False)] if km.max() > _WIDE_KM else []


def _delays(events: Sequence[Event], windows: Sequence[Windows], rate: float) -> F64:
    """Return the seconds from each event's time to its windows, with a column for each pair of channel and phase.

    NaN stands where an event has no such window.
    """
    grid, own_slots = Grid(rate), [3 * placed.channel + placed.phase for placed in windows]
    slots = np.unique(np.concatenate(own_slots))
    delays = np.full((len(events), len(slots)), np.nan)
    for row, event, placed, taken in zip(delays, events, windows, own_slots, strict=True):
        row[np.searchsorted(slots, taken)] = [(grid.time_ns(at) - event.time_ns) / NS for at in placed.start.tolist()]
    return delays


def _disagreement(delays: F64, tolerance: float) -> float:
    """Return the largest difference, in seconds, between the origin times that two similar templates would report.

    Two templates are similar if most of their windows have one moveout within `tolerance`, which is enough for a match.
    """
    largest = 0.0
    for number, event_delays in enumerate(delays):
        distinct = np.unique(event_delays, return_index=True)[1]  # A station's horizontals count once.
        shifts = delays[:number, distinct] - event_delays[distinct]
        if len(shifts := shifts[np.isfinite(shifts).sum(axis=1) >= _LEAST_SHARED]):
            shift = np.nanmedian(shifts, axis=1)
            alike = (abs(shifts - shift[:, None]) <= tolerance).sum(axis=1)
            most = (alike >= _LEAST_SHARED) & (alike > np.isfinite(shifts).sum(axis=1) / 2)
            largest = abs(shift[most]).max(initial=largest)
    return float(largest)
