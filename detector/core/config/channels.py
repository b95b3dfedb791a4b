"""Channel ids, and the configuration's choice and renaming of them."""

from collections.abc import Iterable
from fnmatch import fnmatchcase
from typing import NamedTuple

from detector.core.config.schema import ChannelsConfig
from detector.core.datatypes.timebase import LIMIT_NS, parse_time


class SeedCodes(NamedTuple):
    network: str
    station: str
    location: str
    channel: str

    @classmethod
    def of(cls, channel_id: str) -> "SeedCodes":
        """Further dots belong to the station. An id of fewer parts is STA or NET.STA, with the rest empty."""
        parts = channel_id.split(".")
        if len(parts) >= 4:
            return cls(parts[0], ".".join(parts[1:-2]), *parts[-2:])
        return cls("", channel_id, "", "") if len(parts) == 1 else cls(parts[0], parts[1], "", "".join(parts[2:]))


def station_numbers(channels: Iterable[str]) -> list[int]:
    """Channels of one network and station share a number, whatever their sensors."""
    numbers: dict[tuple[str, ...], int] = {}
    return [numbers.setdefault(SeedCodes.of(channel)[:2], len(numbers)) for channel in channels]


def is_chosen(channel: str, config: ChannelsConfig) -> bool:
    included = not config.include or any(_fits(channel, pattern) for pattern in config.include)
    return included and not any(_fits(channel, pattern) for pattern in config.exclude)


def flipped_since_ns(channel: str, config: ChannelsConfig) -> int | None:
    """None if the channel keeps its sign."""
    times = (since for pattern, since in config.flip.items() if _fits(channel, pattern))
    return min((parse_time(since) if since else -LIMIT_NS for since in times), default=None)


def _fits(channel: str, pattern: str) -> bool:
    return channel == pattern or fnmatchcase(channel, pattern)


def renamed(channel: str, config: ChannelsConfig) -> str:
    """By the entry for this very id, or else the first whose pattern fits. A code `*` in the new id stays as it is."""
    fitting = (new for old, new in config.rename.items() if fnmatchcase(channel, old))
    new = config.rename.get(channel) or next(fitting, channel)
    return _fill_wildcards(new, channel)


def former_names(channels: Iterable[str], config: ChannelsConfig) -> list[str]:
    """The ids that a source must be asked for, so that these channels come."""
    asked = (
        (candidate, channel)
        for channel in channels
        for candidate in (channel, *(_fill_wildcards(old, channel) for old in config.rename))
    )
    return list(dict.fromkeys(candidate for candidate, channel in asked if renamed(candidate, config) == channel))


def _fill_wildcards(pattern: str, channel: str) -> str:
    if "*" not in pattern:
        return pattern
    return ".".join(
        actual if code == "*" else code
        for code, actual in zip(SeedCodes.of(pattern), SeedCodes.of(channel), strict=True)
    )
