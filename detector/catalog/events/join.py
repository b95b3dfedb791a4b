"""This module brings each event's origin and picks together, from the entries of one or several files.

An entry is what one file says of one event. Picks that name no event are grouped by their times alone.
"""

import logging
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from detector.catalog.event import Station
from detector.catalog.events.entry import MOST_EARLY_NS, MOST_LATE_NS, Entry, Reading, phase_of
from detector.core.datatypes.timebase import NS, format_time
from detector.core.io.errors import InputError, some

log = logging.getLogger(__name__)

_SAME_EVENT_NS = 30 * NS  # Two files' entries with one id are one event if their times differ by at most this.
_LONGEST_PAUSE_NS = 30 * NS
# Where no id ties picks to an origin, the first pick must follow the origin within this time.
_LATEST_FIRST_NS = 120 * NS
_SAME_ONSET_NS = NS // 2  # A station's sensors, or overlapping windows, give one onset several picks.


def joined(entries: Sequence[Entry], name: str) -> list[Entry]:
    """Return one entry for each event, with the origin and the picks that belong together. Warnings cite `name`."""
    origins = _merged([entry for entry in entries if entry.time_ns is not None])
    picked = _merged(
        [part for entry in entries if entry.time_ns is None and entry.associated for part in _parts(entry)]
    )
    found = origins + (_attach_to_origins(origins, picked, name) if origins and picked else picked)
    if unassociated := [entry for entry in entries if not entry.associated]:
        readings = [reading for entry in unassociated for reading in entry.readings if reading.usable]
        unpicked = [entry for entry in found if not entry.readings]
        if unpicked:
            _attach_by_time(found, readings, name)
        else:
            found += _grouped(unassociated[0], readings, name)
    return found


def _parts(entry: Entry) -> Iterator[Entry]:
    """Split a catalogue entry without an origin wherever its picks lie too far apart in time for one event.

    Such entries arise when an associator's runs are concatenated, because each run reuses the event numbers. A lone
    station far from the rest is taken for a mistake, and is passed over with a warning.
    """
    runs: list[list[Reading]] = []
    for reading in sorted(entry.readings, key=lambda reading: reading.time_ns):
        if not runs or reading.time_ns - runs[-1][-1].time_ns > MOST_LATE_NS:
            runs.append([])
        runs[-1].append(reading)
    for run in runs:
        if not any(reading.usable for reading in run):
            log.warning("%s: %s: passed over picks of which none is an arrival with weight", entry.path, entry.where)
        elif len(_stations_in(run)) > 1 or run is max(runs, key=len):
            yield replace(entry, readings=run)
        else:
            at = format_time(run[0].time_ns)
            log.warning("%s: %s: passed over a pick at %s, far from the event's others", entry.path, entry.where, at)


def _merged(entries: Sequence[Entry]) -> list[Entry]:
    """Merge the entries in which several files describe one event, going by their ids and times.

    The first entry gives the origin. Once the event has picks, each later entry without picks, such as a relocation,
    replaces that origin.
    """
    kept: list[Entry] = []
    by_name: dict[str, list[Entry]] = defaultdict(list)
    for entry in entries:
        namesakes = by_name[entry.id or entry.key] if entry.id or entry.key else []
        near = (e for e in namesakes if e.path != entry.path and abs(e.start_ns - entry.start_ns) <= _SAME_EVENT_NS)
        if not (first := next(near, None)):
            kept.append(entry)
            namesakes.append(entry)
            continue
        if first.readings and not entry.readings:
            first.time_ns, first.place = entry.time_ns, entry.place or first.place
        _absorb(first, entry)
    return kept


def _absorb(entry: Entry, other: Entry) -> None:
    """Add the readings of `other` to `entry`, and fill in the location, id and magnitude that `entry` lacks."""
    entry.readings = entry.readings + other.readings
    entry.place, entry.id = entry.place or other.place, entry.id or other.id
    entry.key = other.key or entry.key
    if entry.magnitude is None:
        entry.magnitude, entry.magnitude_type = other.magnitude, other.magnitude_type


def _attach_to_origins(origins: Sequence[Entry], picked: Sequence[Entry], name: str) -> list[Entry]:
    """Add the picks of the `picked` entries to their origins, and return the entries that remain separate events.

    Entries are paired by id, unless the times show that the files number their events differently.
    """
    unpicked = [origin for origin in origins if not origin.readings]
    by_id, by_time = _pairs_by_id(origins, picked), _pairs_by_time(unpicked, picked)
    fitting = sum(-MOST_EARLY_NS <= picked[n].start_ns - o.start_ns <= _LATEST_FIRST_NS for n, o in by_id.items())
    agreeing = sum(by_id.get(number) is origin for number, origin in by_time.items())
    pairs = by_id
    if len(by_time) > fitting and 2 * agreeing < len(by_time):
        log.warning("%s: the picks' ids are not those of the origins, so they were joined by their times", name)
        pairs = by_time
    for number, origin in pairs.items():
        _absorb(origin, picked[number])
    left = [entry for number, entry in enumerate(picked) if number not in pairs]
    if unpicked and not pairs:
        log.warning("%s: no picks fit an origin by id or by time, so they are events of their own", name)
    elif unpicked and left:  # The list of origins is the user's choice of events.
        names = some([entry.id or entry.key or entry.where for entry in left])
        log.warning("%s: left out the picks of %d events that have no origin: %s", name, len(left), names)
        return []
    return left


def _pairs_by_id(origins: Sequence[Entry], picked: Sequence[Entry]) -> dict[int, Entry]:
    """Return, by position in `picked`, the nearest origin in time with the same id, if that is near enough."""
    by_name: dict[str, list[Entry]] = defaultdict(list)
    for origin in origins:
        for name in {origin.id, origin.key} - {""}:
            by_name[name].append(origin)
    pairs = {}
    for number, entry in enumerate(picked):
        delays = [(abs(entry.start_ns - origin.start_ns), origin) for origin in by_name[entry.id or entry.key]]
        if delays and (nearest := min(delays, key=lambda pair: pair[0]))[0] <= MOST_LATE_NS:
            pairs[number] = nearest[1]
    return pairs


def _pairs_by_time(origins: Sequence[Entry], picked: Sequence[Entry]) -> dict[int, Entry]:
    """Pair each origin with the first picked event soon after it, and return the origins by position in `picked`."""
    ordered = sorted(origins, key=lambda origin: origin.start_ns)
    times, taken = [origin.start_ns for origin in ordered], {}
    for first_ns, number in sorted((entry.start_ns, number) for number, entry in enumerate(picked)):
        at = bisect_right(times, first_ns) - 1
        if at >= 0 and at not in taken and first_ns - times[at] <= _LATEST_FIRST_NS:
            taken[at] = number
    return {number: ordered[at] for at, number in taken.items()}


def _attach_by_time(entries: Sequence[Entry], readings: Sequence[Reading], name: str) -> None:
    """Give each entry without picks the unassociated readings that follow its origin time, and warn of that."""
    ordered, given = sorted(entries, key=lambda entry: entry.start_ns), 0
    for entry, found in zip(
        ordered, _picks_after_origins(readings, [entry.start_ns for entry in ordered]), strict=True
    ):
        if not entry.readings:
            entry.readings, given = found, given + len(found)
    said = "%s: the picks name no event, so each origin got those that follow it: %d of %d"
    log.warning(said, name, given, len(readings))


def _grouped(source: Entry, readings: Sequence[Reading], name: str) -> list[Entry]:
    """Group unassociated readings into new entries by their times, with a warning. Raise InputError if none results."""
    least = min(2, len(_stations_in(readings)))
    groups = [group for group in _group_by_time(readings) if len(_stations_in(group)) >= least]
    advice = "add a table of origins, or associate them first, as GaMMA and PyOcto do"
    if not groups:
        raise InputError(f"{name}: the picks name no event, and no two stations have arrivals close in time; {advice}")
    said = "%s: the picks name no event, so %d of %d were grouped into %d events by their times alone; to be safe, %s"
    log.warning(said, name, sum(map(len, groups)), len(readings), len(groups), advice)
    return [Entry(source.path, f"the picks at {format_time(group[0].time_ns)}", readings=group) for group in groups]


def _group_by_time(readings: Sequence[Reading]) -> list[list[Reading]]:
    """Split readings into groups that each seem to be one event.

    An event ends at a long pause. When a station has a further P or a second S, the event ends at the longest pause
    since that station's earlier reading.
    """
    groups: list[list[Reading]] = []
    for reading in sorted(readings, key=lambda reading: reading.time_ns):
        if not groups or reading.time_ns - groups[-1][-1].time_ns > _LONGEST_PAUSE_NS:
            groups.append([])
        group = groups[-1]
        clash = next((at for at in reversed(range(len(group))) if _clash(group[at], reading)), None)
        group.append(reading)
        if clash is not None:
            cut = max(range(clash + 1, len(group)), key=lambda at: group[at].time_ns - group[at - 1].time_ns)
            groups[-1:] = group[:cut], group[cut:]
    return groups


def _clash(earlier: Reading, later: Reading) -> bool:
    """Return whether two readings are at one station and cannot belong to one event."""
    if earlier.station != later.station or later.time_ns - earlier.time_ns < _SAME_ONSET_NS:
        return False
    return phase_of(later.label) != "S" or phase_of(earlier.label) == "S"


def _stations_in(readings: Sequence[Reading]) -> set[Station]:
    return {reading.station for reading in readings}


def _picks_after_origins(readings: Sequence[Reading], origins_ns: Sequence[int]) -> list[list[Reading]]:
    """Return, for each of the sorted origin times, the first group of picks that soon follows the origin.

    A group from a single station is taken only if there is no group from several stations.
    """
    spans: list[list[Reading]] = [[] for _ in origins_ns]
    # This holds the origin's index and the time of each station's last P.
    awaits_s: dict[Station, tuple[int, int]] = {}
    for reading in sorted(readings, key=lambda reading: reading.time_ns):
        at, phase = bisect_right(origins_ns, reading.time_ns) - 1, phase_of(reading.label)
        if phase == "P":
            awaits_s[reading.station] = at, reading.time_ns
        elif phase == "S" and reading.station in awaits_s:  # An S may arrive after the next event has begun.
            earlier, p_ns = awaits_s.pop(reading.station)
            at = earlier if reading.time_ns - p_ns < _LONGEST_PAUSE_NS else at
        if at >= 0:
            spans[at].append(reading)
    chosen = []
    for origin_ns, span in zip(origins_ns, spans, strict=True):
        near = [group for group in _group_by_time(span) if group[0].time_ns - origin_ns <= _LATEST_FIRST_NS]
        chosen.append(next((group for group in near if len(_stations_in(group)) > 1), near[0] if near else []))
    return chosen
