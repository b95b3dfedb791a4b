"""This module parses how the user names a data centre: a URL or ObsPy's name, and an FDSN query after a `?`."""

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
    """A scope holds the channels and times that a command's other inputs need. It fills in what a query leaves out."""

    channels: tuple[str, ...] = ()  # These are ids, or patterns of four codes.
    span_ns: OpenSpan = (None, None)
    moments_ns: tuple[int, ...] = ()  # There should be data at these times.


@dataclass(frozen=True)
class DataCentre:
    """A data centre is the address of FDSN web services, with the query that the user gave."""

    address: str
    query: dict[str, str] = field(default_factory=dict, hash=False)  # The keys are the parameters' long names.
    scope: Callable[[], Scope] = field(default=Scope, compare=False)

    def __str__(self) -> str:
        return self.address

    # Commands treat every input as a path, when they guard inputs against overwriting or hand inputs to workers.
    def __fspath__(self) -> str:
        return self.address

    def absolute(self) -> "DataCentre":
        return self

    @property
    def is_named(self) -> bool:
        """Tell whether the address is one of ObsPy's names.

        Such a public data centre must not be asked for all its data.
        """
        return "://" not in self.address

    @property
    def span_ns(self) -> OpenSpan:
        start_ns, end_ns = (parse_time(self.query[key]) if key in self.query else None for key in TIMES)
        return start_ns, end_ns

    @property
    def patterns(self) -> list[str]:
        """Return the NET.STA.LOC.CHA patterns of the channels that the query chooses."""
        lists = (self.query.get(key, "*").replace(" ", "").replace("--", "").split(",") for key in CODES)
        return [".".join(codes) for codes in product(*lists)]

    @property
    def criteria(self) -> dict[str, str]:
        """Return the query's parameters other than codes and times, such as a region."""
        return {key: value for key, value in self.query.items() if key not in CODES + TIMES}

    @property
    def chooses_stations(self) -> bool:
        """Tell whether the query limits the stations, by their codes or by a region."""
        return self.query.get("station", "*") != "*" or any(re.search("itude|radius", key) for key in self.query)


def source_of(text: str) -> Path | DataCentre:
    """Interpret an input as a path or as a data centre. Raise InputError if a data centre's query is invalid.

    An existing file takes precedence over a data centre of the same name. A name without a query must be in capitals,
    so that a mistyped file name is not taken for a data centre.
    """
    address, _, query = text.partition("?")
    is_url = re.match("https?://", text, re.IGNORECASE)
    may_be_name = re.fullmatch(r"[A-Za-z][\w+-]+", address) and ("=" in query or (text == address and text.isupper()))
    if not is_url and (not may_be_name or os.path.lexists(text)):
        return Path(text)
    from obspy.clients.fdsn.header import PARAMETER_ALIASES, URL_MAPPINGS  # The import is slow.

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
    # wavehash chooses the form of the answer, so the user's parameters for that are dropped.
    values = {key: value for key, value in values.items() if key not in ("format", "nodata", "level")}
    service = DataCentre(address.rstrip("/") if is_url else address.upper(), values)
    try:
        start_ns, end_ns = service.span_ns
    except ValueError as error:
        raise InputError(f"{address}: {error}") from None
    if start_ns is not None and end_ns is not None and start_ns >= end_ns:
        raise InputError(f"{address}: the start, {values['starttime']}, is not before the end")
    return service
