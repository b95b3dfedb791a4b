"""This module turns the entries that were read from catalogue files into events with unique ids."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from detector.catalog.event import Event, Station
from detector.catalog.events.entry import Entry, phase_of
from detector.core.datatypes.timebase import compact_time
from detector.core.io.errors import InputError

log = logging.getLogger(__name__)


def event_of(entry: Entry) -> Event:
    """Return an entry as an event with each station's earliest picks.

    An entry without an id is named by its associator's number if it has picks, and otherwise by its time.
    """
    picks: dict[Station, int] = {}
    phases: dict[str, dict[Station, int]] = {}
    for station, label, time_ns, _ in entry.readings:
        phase = phase_of(label)
        for earliest in [picks, phases.setdefault(phase, {})] if phase else [picks]:
            earliest[station] = min(time_ns, earliest.get(station, time_ns))
    name = entry.id or (entry.key if picks else "") or compact_time(entry.start_ns)
    kind = (entry.magnitude_type or "").strip()
    is_kind = entry.magnitude is not None and 0 < len(kind) <= 32 and kind.isprintable()
    return Event(name, entry.start_ns, picks, phases, entry.place, entry.magnitude, kind if is_kind else None)


def named_events(entries: Sequence[Entry]) -> list[Event]:
    """Return the entries as events with unique ids, and pass over exact duplicates with a warning.

    Raise InputError if one file gives two events the same id. Any other name that recurs gets a number appended.
    """
    pairs = [(entry, event_of(entry)) for entry in entries]
    taken = {event.id for _, event in pairs}
    seen: dict[str, list[tuple[Entry, Event]]] = defaultdict(list)
    events, numbered = [], []
    for entry, event in pairs:
        earlier = seen[event.id]
        if same := next((other for other, known in earlier if known == event), None):
            log.warning("%s: %s: passed over, because it repeats %s", entry.path, entry.where, _place(same, entry))
            continue
        if twin := next((other for other, _ in earlier if entry.id and other.id and other.path == entry.path), None):
            raise InputError(f"{entry.path}: {entry.where}: the id {event.id!r} is already used at {twin.where}")
        earlier.append((entry, event))
        if (number := len(earlier)) > 1:
            while f"{event.id}-{number}" in taken:
                number += 1
            event = replace(event, id=f"{event.id}-{number}")
            taken.add(event.id)
            numbered.append((entry, earlier[0][0], event.id))
        events.append(event)
    if numbered:
        entry, first, name = numbered[0]
        more = f" (and so for {len(numbered) - 1} more)" if numbered[1:] else ""
        said = "%s: %s: has the same time or name as %s, so it is called %s%s"
        log.warning(said, entry.path, entry.where, _place(first, entry), name, more)
    return events


def _place(entry: Entry, seen_from: Entry) -> str:
    """Return the place of a catalogue entry in its file, for a message about the entry `seen_from`.

    The file is named only if the two entries come from different files.
    """
    return entry.where if entry.path == seen_from.path else f"{entry.path}, {entry.where}"
