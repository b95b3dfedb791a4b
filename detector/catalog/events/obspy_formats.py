"""This module reads catalogues in the formats that ObsPy knows: QuakeML, SeisComP XML, Nordic and others."""

import io
import logging
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median_high
from typing import Any

from detector.catalog.event import Event
from detector.catalog.events.entry import MOST_LATE_NS, Entry, NotACatalog, Reading
from detector.catalog.events.naming import event_of
from detector.catalog.events.plausible import drop_impossible_picks, drop_impossible_values
from detector.catalog.tables.xml import checked_xml
from detector.core.datatypes.place import Place
from detector.core.datatypes.timebase import LIMIT_NS
from detector.core.io.errors import InputError
from detector.core.io.obspy_plugins import obspy_reader
from detector.core.io.silence import recorded

log = logging.getLogger(__name__)

_XML_FORMATS = {"quakeml": "QUAKEML", "seiscomp": "SC3ML"}
_READ_ELSEWHERE = ["CSV", "CSZ", "EVENTTXT", "HYPODDPHA", "IMS10BULLETIN", "QUAKEML", "SC3ML", "SCML"]
_MADE_UP_ID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")


def xml_catalog(path: Path, text: str) -> Any:
    """Return the ObsPy Catalog of a QuakeML or SeisComP XML text. Raise NotACatalog for any other XML."""
    import obspy  # ObsPy is slow to import, and is not needed for CSV.

    root, content = checked_xml(path, text)
    if root not in _XML_FORMATS:
        raise NotACatalog(f"{path}: neither QuakeML nor SeisComP XML: its root element is <{root}>")
    return _read_quietly(
        path, _XML_FORMATS[root], lambda: obspy.read_events(_amended(content), format=_XML_FORMATS[root])
    )


def _amended(content: bytes) -> io.BytesIO:
    """Return the XML document changed so that ObsPy's reader loses no event and no weight."""
    from lxml import etree  # type: ignore[import-untyped, unused-ignore]

    root = etree.fromstring(content, etree.XMLParser(resolve_entities=False))
    # ObsPy leaves out an event whose type is not one of the standard's, and only a magnitude's type matters here.
    for kind in root.findall(".//{*}type"):
        if etree.QName(kind.getparent()).localname != "magnitude":
            kind.getparent().remove(kind)
    _amend_seiscomp(root)
    return io.BytesIO(etree.tostring(root))


def other_catalog(path: Path, text: str) -> Any:
    """Return the ObsPy Catalog of a file in any further format, or None if ObsPy does not know the format."""
    rows = [line.split() for line in text.split("\n") if line.strip()]
    # ObsPy takes any file that begins with the right count of numbers for SCARDEC or ZMAP, so those are checked here.
    fits = {"SCARDEC": [len(row) for row in rows] == [8, 9] + [2] * (len(rows) - 2), "ZMAP": all(map(_is_zmap, rows))}
    found = obspy_reader("event", path, other_than=[*_READ_ELSEWHERE, *(name for name in fits if not fits[name])])
    return found and _read_quietly(path, found[0], lambda: found[1](str(path)))


def _is_zmap(row: list[str]) -> bool:
    """Return whether a row's cells fit the ZMAP format, which begins with longitude, latitude, year, month and day."""
    try:
        _, _, year, month, day, *rest = map(float, row)
    except ValueError:
        return False
    return len(rest) >= 5 and not (year < 1000 or month > 12 or day > 31)


def _read_quietly(path: Path, name: str, read: Callable[[], Any]) -> Any:
    """Call one of ObsPy's readers with its warnings held back, and turn any failure into an InputError."""
    try:
        with recorded() as caught:
            catalog = read()
    except Exception as error:  # ObsPy raises many kinds of exception.
        raise InputError(f"{path}: not valid {name}: {str(error) or type(error).__name__}") from None
    for said in caught:
        if name == "NDK" and "skipped" in said.lower():
            log.warning("%s: passed over an event that is not valid %s: %s", path, name, said.partition(".")[0])
    return catalog


def entries(path: Path, catalog: Any, *, has_ids: bool | None) -> list[Entry]:
    """Return an entry for each event of an ObsPy Catalog that was read from `path`.

    `has_ids` says whether the file's format stores ids. If not, the random ids that ObsPy makes up are dropped. With
    None, the format that ObsPy has noted for each event decides.
    """
    found = []
    for number, event in enumerate(catalog, 1):
        own_id = getattr(event, "_format", "") in (*_XML_FORMATS.values(), "SCML") if has_ids is None else has_ids
        try:
            found.append(_filled(Entry(path, f"event {number}"), event, own_id))
        except ValueError as error:
            raise InputError(f"{path}: event {number} ({event.resource_id}): {error}") from None
    return found


def as_event(event: Any, *, has_ids: bool) -> Event:
    """Convert one ObsPy event, leaving out impossible values and picks. Raise ValueError if it has no usable time.

    Unless the event's format `has_ids`, a random id that ObsPy has made up is dropped.
    """
    entry = _filled(Entry(Path("the catalogue"), str(event.resource_id)), event, has_ids)
    drop_impossible_values([entry])
    drop_impossible_picks([entry], str(entry.path))
    return event_of(entry)


def _filled(entry: Entry, event: Any, has_ids: bool) -> Entry:
    """Fill the entry with an ObsPy event's id, picks, and preferred origin and magnitude."""
    origin = _preferred(event.origins, event.preferred_origin_id)
    entry.readings = list(_readings(event, origin))
    timed = [pick.time.ns for pick in event.picks if pick.time is not None]
    if (origin is None and not timed) or (origin is not None and origin.time is None):
        raise ValueError("it has no readable origin time")
    if origin is None:  # The event's time is then the earliest pick that is not far from the others.
        timed = [reading.time_ns for reading in entry.readings if reading.usable] or timed
        least_ns = median_high(timed) - MOST_LATE_NS
        entry.time_ns = min(at_ns for at_ns in timed if at_ns >= least_ns)
    else:
        entry.time_ns = origin.time.ns
    if abs(entry.start_ns) >= LIMIT_NS:
        raise ValueError("it has a time outside the years 1685 to 2254")
    if origin is not None and origin.latitude is not None and origin.longitude is not None:
        depth = None if origin.depth is None else float(origin.depth) / 1000
        entry.place = Place("geographic", float(origin.latitude), float(origin.longitude), depth)
    if size := _preferred([size for size in event.magnitudes if size.mag is not None], event.preferred_magnitude_id):
        entry.magnitude, entry.magnitude_type = float(size.mag), size.magnitude_type
    name = str(event.resource_id).rstrip("/").rpartition("/")[2]
    # The id is a web service's address.
    if asked := re.search(r"(?:^|[?&;])(?:eventid|evid)=([^&]+)", name, re.IGNORECASE):
        name = asked[1]
    entry.id = name if has_ids or not _MADE_UP_ID.fullmatch(name) else ""
    return entry


def _preferred(choices: list[Any], wanted: Any) -> Any:
    return next((choice for choice in choices if choice.resource_id == wanted), choices[0] if choices else None)


def _readings(event: Any, origin: Any) -> Iterator[Reading]:
    arrivals = {str(arrival.pick_id): arrival for arrival in origin.arrivals} if origin is not None else {}
    measured = {str(amplitude.pick_id) for amplitude in event.amplitudes}
    for pick in event.picks:
        if pick.evaluation_status == "rejected":
            continue
        if pick.time is None or not pick.waveform_id or not pick.waveform_id.station_code:
            log.warning("passed over the pick %s, which has no readable time or no station", pick.resource_id)
            continue
        station = (pick.waveform_id.network_code or "").strip(), pick.waveform_id.station_code.strip()
        arrival = arrivals.get(str(pick.resource_id))
        label = str((arrival is not None and arrival.phase) or pick.phase_hint or "").strip()
        if not label and arrival is None and str(pick.resource_id) in measured:
            label = "amplitude"
        nordic = getattr(pick, "extra", {}).get("nordic_pick_weight", {}).get("value")
        weighted = str(nordic) != "4" and (arrival is None or arrival.time_weight != 0)
        yield Reading(station, label, pick.time.ns, weighted)


def _amend_seiscomp(root: Any) -> None:
    """Change SeisComP XML in place, so that ObsPy's conversion to QuakeML loses nothing that matters here."""
    for parameters in root.iterfind("{*}EventParameters"):
        if parameters.find("{*}event") is None:
            _add_events(parameters)
        # The conversion gives an arrival whose time was not used no weight at all, rather than one of 0.
        for arrival in parameters.iterfind("{*}origin/{*}arrival"):
            if (arrival.findtext("{*}timeUsed") or "").strip() in ("false", "0"):
                for old in [*arrival.findall("{*}timeUsed"), *arrival.findall("{*}weight")]:
                    arrival.remove(old)
                _add_child(arrival, "timeUsed", "true")
                _add_child(arrival, "weight", "0")


def _add_events(parameters: Any) -> None:
    """Add event elements to SeisComP XML that has only origins.

    Origins that share a pick belong to one event, and the last of them counts.
    """
    origins = parameters.findall("{*}origin")
    if len(origins) == 1 and origins[0].find("{*}arrival") is None:
        for pick in parameters.findall("{*}pick"):
            _add_child(_add_child(origins[0], "arrival"), "pickID", pick.get("publicID"))
    used: set[str] = set()
    latest = []
    for origin in reversed(origins):
        picks = {pick.text for pick in origin.iterfind("{*}arrival/{*}pickID")}
        if used.isdisjoint(picks):
            latest.append(origin.get("publicID", ""))
        used |= picks
    for name in reversed(latest):
        event = _add_child(parameters, "event")
        event.set("publicID", name)
        _add_child(event, "preferredOriginID", name)
        _add_child(event, "originReference", name)


def _add_child(parent: Any, name: str, text: str | None = None) -> Any:
    """Append a new element in the parent's namespace, and return the new element."""
    namespace, brace, _ = parent.tag.rpartition("}")
    child = parent.makeelement(namespace + brace + name)
    child.text = text
    parent.append(child)
    return child
