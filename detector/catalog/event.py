"""This module defines an event of a catalogue, in the form from which templates are cut."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from detector.core.config.channels import SeedCodes
from detector.core.datatypes.place import Place

PHASES = ("P", "S")
Station = tuple[str, str]  # A station is a network code and a station code. The network is "" where it is unknown.


@dataclass(frozen=True)
class Event:
    """An event has an id and a time, and may have picks, a location and a magnitude.

    The time is the origin time, or the earliest pick if the catalogue gives no origin.
    """

    id: str
    time_ns: int
    picks_ns: dict[Station, int] = field(default_factory=dict)  # This is each station's earliest pick.
    # This is each station's earliest pick of P, and of S.
    phases_ns: dict[str, dict[Station, int]] = field(default_factory=dict)
    place: Place | None = None
    magnitude: float | None = None
    magnitude_type: str | None = None

    def arrival_ns(self, channel: str) -> int | None:
        """Return the earliest pick at the channel's station, or None if only other stations have picks.

        For an event without any picks, the result is the event's time. Without `template.phases`, a template's window
        is cut at the returned time.
        """
        return _earliest(self.picks_ns, channel) if self.picks_ns else self.time_ns

    def pick_ns(self, channel: str, phase: str) -> int | None:
        """Return the time of the "P" or "S" pick at the channel's station, or None if there is no such pick."""
        return _earliest(self.phases_ns[phase], channel) if phase in self.phases_ns else None


def _earliest(picks_ns: Mapping[Station, int], channel: str) -> int | None:
    """Return the earliest pick at the channel's station.

    A missing network code, on either side, matches any network.
    """
    network, station, _, _ = SeedCodes.of(channel)
    keys = [(network, station), ("", station)] if network else [key for key in picks_ns if key[1] == station]
    return min((picks_ns[key] for key in keys if key in picks_ns), default=None)
