"""This module removes impossible values from a catalogue's events, and converts depths that must be in metres to km.

Each kind of change gives one warning.
"""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from statistics import median

from detector.catalog.events.entry import MOST_EARLY_NS, MOST_LATE_NS, Entry
from detector.catalog.station_names import station_label
from detector.core.datatypes.timebase import NS
from detector.core.io.errors import some

log = logging.getLogger(__name__)

_MAGNITUDES = -15.0, 9.85  # The range reaches from below a laboratory's smallest event to above the largest known.
_NO_MAGNITUDE = (-9.0, -9.9, -9.99, -9.999)  # Programs write these values for a missing magnitude.
_DEPTHS_KM = -9.0, 800.0


def drop_impossible_values(entries: Sequence[Entry]) -> None:
    """Remove impossible locations, depths and magnitudes from the entries, in place and with warnings.

    The entries must come from one source, whose units and habits are the same throughout.
    """
    _check_places(entries)
    _check_depths(entries)
    _check_magnitudes(entries)


def _warn(entries: Sequence[Entry], cause: str) -> None:
    more = f" (and so for {len(entries) - 1} more)" if entries[1:] else ""
    log.warning("%s: %s: %s%s", entries[0].path, entries[0].where, cause, more)


def _check_places(entries: Sequence[Entry]) -> None:
    places = [(entry, entry.place) for entry in entries if entry.place and entry.place.frame == "geographic"]
    if wrong := [(entry, at) for entry, at in places if not (abs(at.first) <= 90 and abs(at.second) <= 360)]:
        said = f"{wrong[0][1].first:g}, {wrong[0][1].second:g} is not a latitude and a longitude"
        _warn([entry for entry, _ in wrong], f"{said}; the event has no location")
    for entry, _ in wrong:
        entry.place = None


def _check_depths(entries: Sequence[Entry]) -> None:
    """Convert depths that must be metres to kilometres, and remove depths that are impossible or of doubtful unit."""
    places = [(entry, entry.place) for entry in entries if entry.place and entry.place.frame == "geographic"]
    deep = [(entry, place, place.down) for entry, place in places if place.down is not None]
    meant = [down for _, _, down in deep if down and not _is_filler(down)]
    # One depth beyond the deepest earthquake puts the unit in doubt, unless the others are usual in kilometres.
    doubted = bool(meant) and max(meant) > _DEPTHS_KM[1] and median(meant) > 100
    in_metres = doubted and median(meant) > _DEPTHS_KM[1]
    if in_metres:
        log.warning("%s: depths such as %g cannot be kilometres, and were read as metres", deep[0][0].path, max(meant))
    wrong = []
    for entry, place, down in deep:
        km = down / 1000 if in_metres else down
        if _is_filler(down) or not _DEPTHS_KM[0] <= km <= _DEPTHS_KM[1] or (doubted and not in_metres):
            wrong.append((entry, km))
            entry.place = replace(place, down=None)
        elif in_metres:
            entry.place = replace(place, down=km)
    if doubted and not in_metres:
        log.warning(
            "%s: depths up to %g may be metres or kilometres; the events have none", deep[0][0].path, max(meant)
        )
    elif wrong:
        _warn([entry for entry, _ in wrong], f"a depth of {wrong[0][1]:g} km is impossible; the event has none")


def _is_filler(depth: float) -> bool:
    """Return whether a depth is a mark for a missing value, such as 999, -12345 or NaN."""
    return bool(re.fullmatch(r"-?9{3,}\.[09]+|-12345\.0|nan", str(depth)))


def _check_magnitudes(entries: Sequence[Entry]) -> None:
    """Remove magnitudes that are impossible or mark a missing value. A laboratory's event may truly have -9."""
    sized = [(entry, entry.magnitude) for entry in entries if entry.magnitude is not None]
    tiny = any(_MAGNITUDES[0] <= size < -5 and size not in _NO_MAGNITUDE for _, size in sized)
    usual = any(-5 <= size <= _MAGNITUDES[1] for _, size in sized)
    wrong = []
    for entry, size in sized:
        in_the_field = not tiny and (entry.place.frame == "geographic" if entry.place else usual)
        if not _MAGNITUDES[0] <= size <= _MAGNITUDES[1] or (size in _NO_MAGNITUDE and in_the_field):
            wrong.append((entry, size))
            entry.magnitude = None
        # The Californian data centres write this for no magnitude.
        elif size == 0 and (entry.magnitude_type or "").lower() in ("n", "un", "unk"):
            entry.magnitude = None
    if wrong:
        _warn([entry for entry, _ in wrong], f"a magnitude of {wrong[0][1]:g} is impossible; the event has none")


def drop_impossible_picks(entries: Sequence[Entry], name: str) -> None:
    """Remove the picks that lie too far from their origin time, in place and with a warning.

    Readings that are no arrival or have no weight are removed too, with a warning only if an event has no other left.
    """
    wrong, emptied = [], []
    for entry in entries:
        start_ns, usable, kept = entry.start_ns, [reading for reading in entry.readings if reading.usable], []
        # An event that was never located has a nominal time, such as its trigger's, which its picks may well precede.
        nominal = not entry.place and 2 * sum(r.time_ns < start_ns for r in usable) > len(usable)
        for reading in usable:
            if -(MOST_LATE_NS if nominal else MOST_EARLY_NS) <= reading.time_ns - start_ns <= MOST_LATE_NS:
                kept.append(reading)
            else:
                seconds = (reading.time_ns - start_ns) / NS
                wrong.append(f"{station_label(reading.station)} at {seconds:+.6g} s in {entry.id or entry.where}")
        if entry.readings and not kept:
            emptied.append(entry.id or entry.where)
        entry.time_ns, entry.readings = start_ns, kept
    if wrong:
        log.warning("%s: passed over picks that are too far from their origin time: %s", name, some(wrong, 3))
    if emptied:
        log.warning(
            "%s: no reading is a possible arrival with weight, so there are no picks for %s", name, some(emptied)
        )
