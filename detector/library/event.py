"""A catalogue's entry."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Event:
    id: str
    time_ns: int
    # The earliest pick of each (network, station). The network is "" where the catalogue gives none.
    picks_ns: dict[tuple[str, str], int] = field(default_factory=dict)

    def arrival_ns(self, channel: str) -> int | None:
        """What a channel's template is cut at: its station's earliest pick, or the time of an event without any."""
        if not self.picks_ns:
            return self.time_ns
        network, station, *_ = *channel.split("."), ""
        return min(
            (self.picks_ns[key] for key in ((network, station), ("", station)) if key in self.picks_ns), default=None
        )
