"""This module fetches events and stations from a data centre's FDSN event and station services."""

import io
import time
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any

from lxml import etree  # type: ignore[import-untyped, unused-ignore]

from detector.core.config.channels import SeedCodes
from detector.core.datatypes.timebase import NS, parse_time
from detector.core.io.errors import InputError, some
from detector.core.io.silence import filters_held, silenced
from detector.waveforms.data_centres.cache import Cache
from detector.waveforms.data_centres.client import Kind, Refused, TooLarge, ask, fdsn_time
from detector.waveforms.data_centres.service import CODES, TIMES, DataCentre, OpenSpan

_MOST_STATIONS = 100  # One URL names at most this many stations.
_EARLIEST_NS = parse_time("1900-01-01")


def quakeml_of(service: DataCentre) -> list[bytes]:
    """Fetch the events that the query chooses, with picks if the service has any.

    Return several QuakeML documents if the server finds a single request too large.
    """
    span_ns = _span(service) if "eventid" not in service.query else (None, None)
    if service.is_named and span_ns[0] is None and "eventid" not in service.query:
        example = "'?start=2019-07-04&end=2019-07-05&latitude=35.7&longitude=-117.5&maxradius=0.3'"
        raise InputError(f"{service}: choose the events behind its name, as in {example}")
    query = {key: value for key, value in service.query.items() if key not in TIMES}
    if "includearrivals" not in query:
        try:
            return _events(service, query | {"includearrivals": "true"}, span_ns)
        except Refused as error:  # The parameter is optional, and services without it refuse the request.
            if error.status not in (400, 501):
                raise
    return _events(service, query, span_ns)


def _events(service: DataCentre, query: Mapping[str, str], span_ns: OpenSpan) -> list[bytes]:
    try:
        content = _document(service, "event", {**query, **_times(span_ns)}, span_ns[1])
    except TooLarge:
        start_ns, end_ns = _EARLIEST_NS if span_ns[0] is None else span_ns[0], span_ns[1] or time.time_ns()
        if end_ns - start_ns < NS or query.keys() & {"limit", "offset", "eventid"}:
            raise
        middle_ns = (start_ns + end_ns) // 2  # Both ends of a request count, and times are in microseconds.
        return _events(service, query, (start_ns, middle_ns)) + _events(service, query, (middle_ns + 1000, end_ns))
    return [content] if content else []


def stations_from(service: DataCentre) -> Any:
    """Fetch ObsPy's inventory of the stations that the query chooses, or else of those that the command needs."""
    patterns, span_ns = service.patterns, service.span_ns
    if not service.chooses_stations:
        needed, span_ns = sorted({SeedCodes.of(channel)[:2] for channel in service.scope().channels}), _span(service)
        patterns = [
            ".".join([network or codes.network, station, *codes[2:]])
            for codes in map(SeedCodes.of, patterns)
            for network, station in needed
            if not network or fnmatchcase(network, codes.network)
        ] or patterns
    if service.is_named and not service.chooses_stations and any(p.startswith("*.*.") for p in patterns):
        raise InputError(f"{service}: name the stations behind its name, as in '?network=CI&station=CCC,SRT'")
    if not (inventory := inventory_of(service, patterns, span_ns, service.criteria)).networks:
        raise InputError(f"{service}: has no station that fits {some(patterns)} and the rest of the query")
    return inventory


def inventory_of(service: DataCentre, patterns: Sequence[str], span_ns: OpenSpan, criteria: Mapping[str, str]) -> Any:
    """Fetch ObsPy's inventory, down to the channel level, for these patterns of channel ids.

    The inventory may hold more channels than the patterns match, since a query lists each of the four codes separately.
    """
    import obspy

    columns = [sorted(set(column)) for column in zip(*map(SeedCodes.of, patterns), strict=True)]
    codes = {
        key: ",".join(code or "--" for code in values)
        for key, values in zip(CODES, columns, strict=True)
        if values != ["*"]
    }
    try:
        if len(stations := columns[1]) > _MOST_STATIONS:
            raise TooLarge
        content = _document(service, "station", {**criteria, **codes, **_times(span_ns), "level": "channel"}, 0)
    except TooLarge:
        if len(stations) == 1:
            raise
        halves = stations[: len(stations) // 2], stations[len(stations) // 2 :]
        first, second = ([pattern for pattern in patterns if SeedCodes.of(pattern).station in half] for half in halves)
        return inventory_of(service, first, span_ns, criteria) + inventory_of(service, second, span_ns, criteria)
    if not content:
        return obspy.Inventory()
    try:
        with filters_held(), silenced():  # ObsPy's reader uses `catch_warnings`.
            return obspy.read_inventory(io.BytesIO(content), format="STATIONXML", level="channel")
    except Exception as error:  # ObsPy raises many kinds of exception.
        raise Refused(f"{service}: its station service's answer is not valid StationXML: {error}") from None


def _span(service: DataCentre) -> OpenSpan:
    start_ns, end_ns = service.span_ns
    if start_ns is None and end_ns is None:
        return service.scope().span_ns
    return start_ns, end_ns


def _times(span_ns: OpenSpan) -> dict[str, str]:
    return {key: fdsn_time(at_ns) for key, at_ns in zip(TIMES, span_ns, strict=True) if at_ns is not None}


def _document(service: DataCentre, kind: Kind, query: Mapping[str, str], end_ns: int | None) -> bytes:
    """Return the XML answer to a query, from the cache if possible. The answer is empty if nothing fits the query.

    `end_ns` is the latest time that the query concerns, from which the cache judges whether the answer may still
    change.
    """
    question = kind, sorted(query.items())
    return Cache(service).remembered(question, end_ns, lambda: ask(service, kind, query, _whole_xml) or b"")


def _whole_xml(content: bytes, is_delimited: bool) -> bytes:
    """Return an answer that is complete QuakeML or StationXML, and raise ValueError for any other.

    `is_delimited` is not needed, since XML that broke off does not parse.
    """
    try:
        root = etree.fromstring(content.lstrip(), etree.XMLParser(resolve_entities=False))
    except etree.XMLSyntaxError as error:
        raise ValueError(f"not valid XML: {error}") from None
    if etree.QName(root).localname not in ("quakeml", "FDSNStationXML") or root.getroottree().docinfo.doctype:
        raise ValueError("it is neither QuakeML nor StationXML")
    return content.lstrip()
