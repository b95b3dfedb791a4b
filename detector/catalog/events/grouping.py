"""Picks that no associator has seen, as events. This goes by their times alone."""

from bisect import bisect_right
from collections.abc import Sequence

from detector.catalog.event import Station
from detector.catalog.events.entry import Reading, phase_of
from detector.core.datatypes.timebase import NS

LONGEST_PAUSE_NS = 30 * NS
LATEST_FIRST_NS = 120 * NS  # From an origin to its first pick, where no id ties them.
_SAME_ONSET_NS = NS // 2  # A station's sensors, or overlapping windows, give one onset several picks.


def bursts(readings: Sequence[Reading]) -> list[list[Reading]]:
    """An event ends at a long pause, or else at the longest one before a station has a P again or its S again."""
    groups: list[list[Reading]] = []
    for reading in sorted(readings, key=lambda reading: reading.time_ns):
        if not groups or reading.time_ns - groups[-1][-1].time_ns > LONGEST_PAUSE_NS:
            groups.append([])
        group = groups[-1]
        clash = next((at for at in reversed(range(len(group))) if _clash(group[at], reading)), None)
        group.append(reading)
        if clash is not None:
            cut = max(range(clash + 1, len(group)), key=lambda at: group[at].time_ns - group[at - 1].time_ns)
            groups[-1:] = group[:cut], group[cut:]
    return groups


def _clash(earlier: Reading, later: Reading) -> bool:
    if earlier.station != later.station or later.time_ns - earlier.time_ns < _SAME_ONSET_NS:
        return False
    return phase_of(later.label) != "S" or phase_of(earlier.label) == "S"


def stations_in(readings: Sequence[Reading]) -> set[Station]:
    return {reading.station for reading in readings}


def after_origins(readings: Sequence[Reading], origins_ns: Sequence[int]) -> list[list[Reading]]:
    """For each of the sorted origin times, the first burst of picks behind it that is not a lone station's."""
    spans: list[list[Reading]] = [[] for _ in origins_ns]
    awaits_s: dict[Station, tuple[int, int]] = {}  # The origin and the time of a station's P.
    for reading in sorted(readings, key=lambda reading: reading.time_ns):
        at, phase = bisect_right(origins_ns, reading.time_ns) - 1, phase_of(reading.label)
        if phase == "P":
            awaits_s[reading.station] = at, reading.time_ns
        elif phase == "S" and reading.station in awaits_s:  # It may arrive after the next event has begun.
            earlier, p_ns = awaits_s.pop(reading.station)
            at = earlier if reading.time_ns - p_ns < LONGEST_PAUSE_NS else at
        if at >= 0:
            spans[at].append(reading)
    chosen = []
    for origin_ns, span in zip(origins_ns, spans, strict=True):
        near = [group for group in bursts(span) if group[0].time_ns - origin_ns <= LATEST_FIRST_NS]
        chosen.append(next((group for group in near if len(stations_in(group)) > 1), near[0] if near else []))
    return chosen
