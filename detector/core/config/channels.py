"""This module splits channel ids, and chooses, renames and reverses channels as the configuration says."""

from collections.abc import Iterable
from fnmatch import fnmatchcase
from typing import NamedTuple

from detector.core.config.schema import ChannelsConfig
from detector.core.datatypes.timebase import LIMIT_NS, parse_time


class SeedCodes(NamedTuple):
    """SEED codes are the four parts of a channel id, NET.STA.LOC.CHA."""

    network: str
    station: str
    location: str
    channel: str

    @classmethod
    def of(cls, channel_id: str) -> "SeedCodes":
        """Split a channel id into codes.

        In an id of more than four parts, the extra dots belong to the station code. A shorter id is read as STA,
        NET.STA or NET.STA.CHA, and the other codes are empty.
        """
        parts = channel_id.split(".")
        if len(parts) >= 4:
            return cls(parts[0], ".".join(parts[1:-2]), *parts[-2:])
        return cls("", channel_id, "", "") if len(parts) == 1 else cls(parts[0], parts[1], "", "".join(parts[2:]))


def station_numbers(channels: Iterable[str]) -> list[int]:
    """Return a number for each channel's station, counting from 0. All sensors of a station share the number."""
    numbers: dict[tuple[str, ...], int] = {}
    return [numbers.setdefault(SeedCodes.of(channel)[:2], len(numbers)) for channel in channels]


def is_chosen(channel: str, config: ChannelsConfig) -> bool:
    """Tell whether the patterns in `channels.include` and `channels.exclude` let a channel be used."""
    included = not config.include or any(_fits(channel, pattern) for pattern in config.include)
    return included and not any(_fits(channel, pattern) for pattern in config.exclude)


def flipped_since_ns(channel: str, config: ChannelsConfig) -> int | None:
    """Return the time from which `channels.flip` reverses a channel's sign, or None if the sign is never reversed."""
    times = (since for pattern, since in config.flip.items() if _fits(channel, pattern))
    return min((parse_time(since) if since else -LIMIT_NS for since in times), default=None)


def _fits(channel: str, pattern: str) -> bool:
    return channel == pattern or fnmatchcase(channel, pattern)


def renamed(channel: str, config: ChannelsConfig) -> str:
    """Return the id that `channels.rename` gives to a channel, or the old id if no entry applies.

    An entry for the exact id comes first, and then the first pattern that fits. A `*` in the new id keeps the old code.
    """
    fitting = (new for old, new in config.rename.items() if fnmatchcase(channel, old))
    new = config.rename.get(channel) or next(fitting, channel)
    return _fill_wildcards(new, channel)


def former_names(channels: Iterable[str], config: ChannelsConfig) -> list[str]:
    """Return the ids to request from a source, in order to receive these channels after renaming."""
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
