"""Catalogues in the formats that ObsPy reads: QuakeML, SeisComP XML, Nordic and others."""

import io
import logging
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from detector.errors import InputError
from detector.library.event import PHASES, Event, Station
from detector.place import Place
from detector.plugins import obspy_reader
from detector.tables.xml import checked_xml
from detector.timebase import LIMIT_NS, compact_time

log = logging.getLogger(__name__)

_XML_FORMATS = {"quakeml": "QUAKEML", "seiscomp": "SC3ML"}
_MADE_UP_ID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")


def xml_catalog(path: Path, text: str) -> Any:
    import obspy  # Slow to import, and not needed for CSV.

    root, content = checked_xml(path, text)
    if root not in _XML_FORMATS:
        raise InputError(f"{path}: neither QuakeML nor SeisComP XML: its root element is <{root}>")
    # ObsPy leaves out an event whose type is not one of the standard's, and the type does not matter here.
    file = io.BytesIO(re.sub(rb"<((?:\w+:)?type)>[^<]*</\1>", b"", content))
    return _quietly(path, _XML_FORMATS[root], lambda: obspy.read_events(file, format=_XML_FORMATS[root]))


def other_catalog(path: Path) -> Any:
    """None if ObsPy does not know the format either."""
    found = obspy_reader("event", path, other_than=["CSV", "CSZ", "EVENTTXT", "QUAKEML", "SC3ML", "SCML"])
    return found and _quietly(path, found[0], lambda: found[1](str(path)))


def _quietly(path: Path, name: str, read: Callable[[], Any]) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return read()
    except Exception as error:  # ObsPy raises many kinds.
        raise InputError(f"{path}: not valid {name}: {str(error) or type(error).__name__}") from None


def obspy_events(path: Path, catalog: Any, *, has_ids: bool) -> Iterator[tuple[str, Event]]:
    """Each event with its place in the file. Unless the format `has_ids`, ObsPy may have made up new ones."""
    for number, event in enumerate(catalog, 1):
        try:
            yield f"event {number}", as_event(event, has_ids=has_ids)
        except ValueError as error:
            raise InputError(f"{path}: event {number} ({event.resource_id}): {error}") from None


def as_event(event: Any, *, has_ids: bool) -> Event:
    """Raises ValueError."""
    origin = _preferred(event.origins, event.preferred_origin_id)
    picks, phases = _picks(event, origin)
    timed = [pick.time.ns for pick in event.picks if pick.time is not None]
    if (origin is None and not timed) or (origin is not None and origin.time is None):
        raise ValueError("it has no readable origin time")
    time_ns = min(picks.values() or timed) if origin is None else origin.time.ns
    if any(abs(at_ns) >= LIMIT_NS for at_ns in (time_ns, *picks.values())):
        raise ValueError("it has a time outside the years 1685 to 2254")
    place = None
    if origin is not None and origin.latitude is not None and origin.longitude is not None:
        depth = None if origin.depth is None else float(origin.depth) / 1000
        place = Place("geographic", float(origin.latitude), float(origin.longitude), depth)
    sized = [size for size in event.magnitudes if size.mag is not None]
    magnitude = float(_preferred(sized, event.preferred_magnitude_id).mag) if sized else None
    name = str(event.resource_id).rstrip("/").rpartition("/")[2]
    name = name if has_ids or not _MADE_UP_ID.fullmatch(name) else compact_time(time_ns)
    return Event(name, time_ns, picks, phases, place, magnitude)


def _preferred(choices: list[Any], wanted: Any) -> Any:
    return next((choice for choice in choices if choice.resource_id == wanted), choices[0] if choices else None)


def _picks(event: Any, origin: Any) -> tuple[dict[Station, int], dict[str, dict[Station, int]]]:
    named = {str(arrival.pick_id): arrival.phase for arrival in origin.arrivals} if origin is not None else {}
    picks: dict[Station, int] = {}
    phases: dict[str, dict[Station, int]] = {}
    for pick in event.picks:
        if pick.evaluation_status == "rejected":
            continue
        if pick.time is None or not pick.waveform_id or not pick.waveform_id.station_code:
            log.warning("passed over the pick %s, which has no readable time or no station", pick.resource_id)
            continue
        station = (pick.waveform_id.network_code or "").strip(), pick.waveform_id.station_code.strip()
        name = str(named.get(str(pick.resource_id)) or pick.phase_hint or "").strip()
        phase = name[0].upper() if re.fullmatch("[PSps][gnb*1]?", name, re.IGNORECASE) else None
        for earliest in [picks, phases.setdefault(phase, {})] if phase in PHASES else [picks]:
            earliest[station] = min(pick.time.ns, earliest.get(station, pick.time.ns))
    return picks, phases
