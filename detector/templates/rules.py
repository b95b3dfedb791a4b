"""The keys under `detection` that suit some templates' windows."""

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
_SAME_MOVEOUT = 0.1  # Of a window's length.
_LEAST_SHARED = 3  # Windows of different starts, without which a moveout says nothing.
_LONGEST_SEPARATION = 1.5  # Window lengths.
_REACH_MARGIN = 1.25  # For the events that were not compared.
_WIDE_KM = 100


def count_keys(
    windows: Sequence[Windows], channels: Sequence[str], at_most: tuple[int, int] | None = None
) -> list[Key]:
    """Half of the usual template's windows and stations, or fewer, so that nine in ten templates have enough."""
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
    """For windows that each hold one phase. Two matches that are less than a window apart share their samples.

    A detection is timed by its template's origin. Two templates with one moveout match the same waves, so an event
    would be reported twice if their origin times disagreed by more than the separation.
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
    """Templates that share a station can match the same waves, so only those beyond any such pair are independent."""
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
    """[event, slot] seconds from the event's time to its window of a channel and phase, or NaN."""
    grid, own_slots = Grid(rate), [3 * placed.channel + placed.phase for placed in windows]
    slots = np.unique(np.concatenate(own_slots))
    delays = np.full((len(events), len(slots)), np.nan)
    for row, event, placed, taken in zip(delays, events, windows, own_slots, strict=True):
        row[np.searchsorted(slots, taken)] = [(grid.time_ns(at) - event.time_ns) / NS for at in placed.start.tolist()]
    return delays


def _disagreement(delays: F64, tolerance: float) -> float:
    """The largest shift between two events most of whose windows lie alike, which is enough for a match."""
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
