"""A catalogue's entry."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from detector.core.config.channels import SeedCodes
from detector.core.datatypes.place import Place

PHASES = ("P", "S")
Station = tuple[str, str]  # The network is "" where it is not known.


@dataclass(frozen=True)
class Event:
    id: str
    time_ns: int
    picks_ns: dict[Station, int] = field(default_factory=dict)  # The earliest of each station.
    phases_ns: dict[str, dict[Station, int]] = field(default_factory=dict)  # The same for P and for S.
    place: Place | None = None
    magnitude: float | None = None
    magnitude_type: str | None = None

    def arrival_ns(self, channel: str) -> int | None:
        """What a channel's template is cut at: its station's earliest pick, or the time of an event without any."""
        return _earliest(self.picks_ns, channel) if self.picks_ns else self.time_ns

    def pick_ns(self, channel: str, phase: str) -> int | None:
        return _earliest(self.phases_ns[phase], channel) if phase in self.phases_ns else None


def _earliest(picks_ns: Mapping[Station, int], channel: str) -> int | None:
    network, station, _, _ = SeedCodes.of(channel)
    keys = [(network, station), ("", station)] if network else [key for key in picks_ns if key[1] == station]
    return min((picks_ns[key] for key in keys if key in picks_ns), default=None)
