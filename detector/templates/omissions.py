"""What a catalogue has and its templates lack, and why."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from detector.catalog.event import Event, Station
from detector.catalog.station_names import station_of, written
from detector.core.datatypes.arrays import F32
from detector.core.datatypes.timebase import format_time
from detector.core.io.errors import some
from detector.templates.windows import Windows

_MOST_LINES = 10


class Omissions:
    def __init__(self, channels: Sequence[str]) -> None:
        self.events: list[tuple[Event, str]] = []  # Those that gave no template, each with the cause.
        self._stations: dict[str, Counter[str]] = defaultdict(Counter)  # By cause, the events that a station misses.
        self._channels: dict[Station, set[int]] = defaultdict(set)  # "*" is for data without a network.
        for number, (network, code) in enumerate(map(station_of, channels)):
            for name in (network, code), ("", code), (network or "*", code):
                self._channels[name].add(number)

    def note_stations(self, event: Event, wanted: Windows, cut: F32, kept: Windows) -> None:
        """Notes each station with a pick and no window. `cut` holds the wanted windows' samples."""
        held = set(kept.channel.tolist())
        for station in event.picks_ns:
            if (own := self._channels.get(station) or self._channels.get(("*", station[1]), set())) & held:
                continue
            samples = cut[np.isin(wanted.channel, list(own))]
            whole = samples[np.isfinite(samples).all(axis=1)]
            if not own:
                cause = "the data has no usable channel of them (channels.rename maps other names)"
            elif not len(samples):
                cause = "template.phases gives none of their components to the phase that was picked"
            elif not len(whole):
                cause = "their data is missing at that time, or has a gap"
            elif not np.ptp(whole, axis=1).any():
                cause = "their data is flat at that time"
            else:
                cause = "they are below template.min_snr"
            self._stations[cause][written(station)] += 1

    def of_events(self) -> Iterator[str]:
        """A line for each event if they are few, and else for each cause."""
        groups: dict[tuple[str, str], list[str]] = defaultdict(list)
        for event, cause in sorted(self.events, key=lambda entry: entry[0].time_ns):
            alone = event.id if len(self.events) <= _MOST_LINES else ""
            groups[cause, alone].append(f"{event.id} at {format_time(event.time_ns)}" if alone else event.id)
        largest = sorted(groups.items(), key=lambda group: -len(group[1]))
        for (cause, _), names in largest[:_MOST_LINES]:
            yield f"left out {some(names)}: {'for each, ' * (len(names) > 1)}{cause}"
        if rest := [name for _, names in largest[_MOST_LINES:] for name in names]:
            yield f"left out {some(rest)}, for other causes"

    def of_stations(self) -> Iterator[str]:
        """A line for each cause."""
        for cause, counts in sorted(self._stations.items()):
            names = [f"{name} ({count} event{'s' * (count > 1)})" for name, count in counts.most_common()]
            yield f"these stations have picks but got no window, because {cause}: {some(names)}"
