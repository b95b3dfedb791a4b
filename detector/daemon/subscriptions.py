"""This module works out which channels the daemon asks its sources for, and under which names."""

import re

from detector.core.config.channels import former_names
from detector.core.config.schema import Config
from detector.core.datatypes.spans import Coverage
from detector.search.search import Search


def ids_of(search: Search | None) -> set[str]:
    """Return the ids of the templates that the search looks for. The set is empty if there is no search."""
    return set(search.library.ids if search else ())


def with_source_names(coverage: Coverage, config: Config) -> Coverage:
    """Return the same times under the ids that the channels have at the source, before `channels.rename`."""
    names = ((old, new) for new in coverage.channels for old in former_names([new], config.channels))
    return Coverage((old, *span) for old, new in names for span in coverage[new])


def streams(config: Config, user_search: Search | None) -> list[str]:
    """Return the channel ids or patterns to request from a SeedLink server.

    With a user's library, these are the library's channels. Without one, the patterns cover at least all channels that
    the configuration chooses. A server applies only the first station pattern that fits, so each station pattern is
    combined with every channel code.
    """
    if user_search:
        return former_names(user_search.library.channels, config.channels)
    patterns = [_selected(pattern) for pattern in (*(config.channels.include or ["*"]), *config.channels.rename)]
    stations, codes = (sorted(set(column)) for column in zip(*patterns, strict=True))
    return [
        f"{station}..{code}"
        for station in (["*.*"] if "*.*" in stations else stations)
        for code in (["???"] if "???" in codes else codes)
    ]


def _selected(pattern: str) -> tuple[str, str]:
    """Return the NET.STA pattern and the channel code with which SeedLink selects at least this pattern's channels."""
    parts = re.sub(r"\[.+?\]", "?", pattern).split(".")
    if len(parts) != 4:  # A star may then stand for dots too, so only what comes before it is certain.
        network, station, *_ = f"{'.'.join(parts).partition('*')[0]}*.*".split(".")
        parts = [network, station, "", "*"]
    network, station, code = (
        part if re.fullmatch(r"[\w?*-]+", part, re.ASCII) else "*" for part in (*parts[:2], parts[3])
    )
    letters = code.rstrip("*").ljust(3, "?")
    return f"{network}.{station}", letters if len(letters) == 3 and "*" not in letters else "???"
