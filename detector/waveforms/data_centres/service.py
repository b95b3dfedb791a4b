"""A data centre as the user names it: by URL or by ObsPy's name, with FDSN's query behind a question mark."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import NamedTuple
from urllib.parse import parse_qsl

from detector.core.datatypes.timebase import parse_time
from detector.core.io.errors import InputError

CODES = ("network", "station", "location", "channel")
TIMES = ("starttime", "endtime")
OpenSpan = tuple[int | None, int | None]


class Scope(NamedTuple):
    """What a command's other inputs say that it needs. It stands in for what the query leaves out."""

    channels: tuple[str, ...] = ()  # Ids, or patterns of four codes.
    span_ns: OpenSpan = (None, None)
    moments_ns: tuple[int, ...] = ()  # At which there should be data.


@dataclass(frozen=True)
class DataCentre:
    address: str
    query: dict[str, str] = field(default_factory=dict, hash=False)  # Under the parameters' long names.
    scope: Callable[[], Scope] = field(default=Scope, compare=False)

    def __str__(self) -> str:
        return self.address

    # Commands handle their inputs as paths, to keep outputs off them and to hand them to workers.
    def __fspath__(self) -> str:
        return self.address

    def absolute(self) -> "DataCentre":
        return self

    @property
    def is_named(self) -> bool:
        """A public data centre, which must not be asked for everything that it has."""
        return "://" not in self.address

    @property
    def span_ns(self) -> OpenSpan:
        start_ns, end_ns = (parse_time(self.query[key]) if key in self.query else None for key in TIMES)
        return start_ns, end_ns

    @property
    def patterns(self) -> list[str]:
        """Of the channels that the query chooses."""
        lists = (self.query.get(key, "*").replace(" ", "").replace("--", "").split(",") for key in CODES)
        return [".".join(codes) for codes in product(*lists)]

    @property
    def criteria(self) -> dict[str, str]:
        """The parameters other than codes and times, such as a region."""
        return {key: value for key, value in self.query.items() if key not in CODES + TIMES}

    @property
    def chooses_stations(self) -> bool:
        return self.query.get("station", "*") != "*" or any(re.search("itude|radius", key) for key in self.query)


def source_of(text: str) -> Path | DataCentre:
    """A file of that name comes first. Without a query a name must be in capitals, so that no typing error is one."""
    address, _, query = text.partition("?")
    is_url = re.match("https?://", text, re.IGNORECASE)
    may_be_name = re.fullmatch(r"[A-Za-z][\w+-]+", address) and ("=" in query or (text == address and text.isupper()))
    if not is_url and (not may_be_name or os.path.lexists(text)):
        return Path(text)
    from obspy.clients.fdsn.header import PARAMETER_ALIASES, URL_MAPPINGS  # Slow to import.

    if not is_url and address.upper() not in URL_MAPPINGS:
        if not query:
            return Path(text)
        raise InputError(f"{address}: not a data centre that ObsPy knows; give its URL, or {', '.join(URL_MAPPINGS)}")
    if "@" in address:
        raise InputError(f"{address.rpartition('@')[2]}: a user and a password cannot be given; only open data is read")
    if bare := [part for part in query.split("&") if part and "=" not in part]:
        raise InputError(f"{address}: {bare[0]!r} should be a parameter and its value, as in network=CI&station=CCC")
    pairs = parse_qsl(query.replace("+", "%2B"), keep_blank_values=True)
    values = {PARAMETER_ALIASES.get(key.lower(), key.lower()): value.strip() for key, value in pairs}
    if len(values) < len(pairs):
        raise InputError(f"{address}: a parameter is given twice; list several codes with commas, as in station=A,B")
    for key in values.keys() & CODES:
        if not re.fullmatch(r"[\w*?, -]*", values[key], re.ASCII):
            raise InputError(f"{address}: {key} should be codes or patterns with * and ?, not {values[key]!r}")
    # The form of the answer is ours to choose.
    values = {key: value for key, value in values.items() if key not in ("format", "nodata", "level")}
    service = DataCentre(address.rstrip("/") if is_url else address.upper(), values)
    try:
        start_ns, end_ns = service.span_ns
    except ValueError as error:
        raise InputError(f"{address}: {error}") from None
    if start_ns is not None and end_ns is not None and start_ns >= end_ns:
        raise InputError(f"{address}: the start, {values['starttime']}, is not before the end")
    return service
