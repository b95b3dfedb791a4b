"""This module reads a SeedLink server's address and secret, and names channels as the server expects."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from detector.core.config.channels import SeedCodes
from detector.core.config.schema import ServiceConfig
from detector.core.io.errors import InputError
from detector.core.io.files import read_text

_PORT, _TLS_PORT = 18000, 18500
_LONGEST_SECRET = 4000  # A command holds 4096 bytes.

Secret = tuple[str, str] | str  # A user and a password, or a token.


class Address(NamedTuple):
    """An address says where a SeedLink server listens, and whether the connection is encrypted with TLS."""

    host: str
    port: int
    tls: bool


def is_seedlink(url: str) -> bool:
    return url.startswith(("seedlink://", "seedlinks://"))


def parse_url(url: str) -> Address:
    """Read an address such as seedlink://HOST:18000, or raise InputError. A missing host means loopback."""
    if "@" in url:
        raise InputError(f"...@{url.rpartition('@')[2]}: a user and a password belong in a file of service.credentials")
    try:
        parts = urlsplit(url)
        tls = parts.scheme == "seedlinks" or parts.port == _TLS_PORT
        port = (_TLS_PORT if tls else _PORT) if parts.port is None else parts.port
        if parts.path.strip("/") or parts.query or not is_seedlink(url):
            raise ValueError
    except ValueError:
        raise InputError(
            f"{url}: not a SeedLink address like seedlink://HOST:18000 or seedlinks://HOST:18500"
        ) from None
    return Address(parts.hostname or "127.0.0.1", port, tls)


def station_of(channel: str) -> str:
    """Return SeedLink's id of a channel's station, NET_STA."""
    return "_".join(SeedCodes.of(channel)[:2])


def selections(channels: Iterable[str]) -> dict[str, list[str]]:
    """Return, for each station, the selectors with which SeedLink is asked for these channels."""
    stations: dict[str, list[str]] = {}
    for channel in channels:
        if channel.count(".") < 3 or not channel.isascii() or " " in channel:
            raise InputError(f"the library's channel {channel!r} is no NET.STA.LOC.CHA that SeedLink could select")
        _, _, location, code = SeedCodes.of(channel)
        # Not all servers take `--` for an empty location, so that one asks for every location.
        selector = f"{location}_{code}" if "_" in code else f"{location if len(location) == 2 else ''}{code}"
        stations.setdefault(station_of(channel), []).append(selector)
    return stations


def secret_file(url: str, service: ServiceConfig) -> Path | None:
    """Return the file of the secret that the configuration names for exactly this host, port and use of TLS."""
    return next((path for named, path in service.credentials.items() if parse_url(named) == parse_url(url)), None)


def read_secret(path: Path) -> Secret:
    """Read a user and a password, or a token, from a file. No error message shows any of the file's content."""
    words = read_text(path, 2**20).split()
    if not all(re.fullmatch(r"[!-~]+", word) for word in words) or sum(map(len, words)) > _LONGEST_SECRET:
        raise InputError(f"{path}: SeedLink takes a secret of at most {_LONGEST_SECRET} plain ASCII characters")
    if len(words) == 1 and re.fullmatch(r"[\w=-]+(\.[\w=-]*){2,4}", words[0]):
        return words[0]
    if len(words) == 1:
        words = words[0].split(":", 1)
    if len(words) != 2 or not all(words):
        raise InputError(f"{path}: should hold a user and a password, neither with a space in it, or one JWT")
    return words[0], words[1]
