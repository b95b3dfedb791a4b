"""Catalogues as QuakeML."""

import io
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from detector.errors import InputError
from detector.files import is_legible, open_input
from detector.library.event import Event


def read_quakeml(path: Path, text: str) -> Iterator[tuple[str, Event]]:
    """Each event with its place in the file."""
    import obspy  # Slow to import, and not needed for CSV.

    content = _as_utf8(path, text)
    try:
        root = ElementTree.fromstring(content)  # For its line and column; ObsPy's error has neither.
    except ElementTree.ParseError as error:
        raise InputError(f"{path}: not valid XML: {error}") from None
    if not root.tag.endswith("quakeml"):
        raise InputError(f"{path}: not QuakeML: its root element is <{root.tag.rpartition('}')[2]}>")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # ObsPy leaves out an event whose type is not one of the standard's, and the type does not matter here.
            catalog = obspy.read_events(io.BytesIO(_without_event_types(content)), format="QUAKEML")
    except Exception as error:  # ObsPy raises many kinds.
        raise InputError(f"{path}: not valid QuakeML: {error}") from None
    for number, event in enumerate(catalog, 1):
        try:
            yield f"event {number}", _event(event)
        except ValueError as error:
            raise InputError(f"{path}: event {number} ({event.resource_id}): {error}") from None


def _as_utf8(path: Path, text: str) -> bytes:
    """Without the XML declaration. Its encoding is believed only for a file that is not Unicode already."""
    declaration = re.match(r"\s*<\?xml[^>]*\?>", text)
    named = re.search(r"""encoding\s*=\s*["']([\w.-]+)""", declaration[0]) if declaration else None
    if not is_legible(text):
        with open_input(path) as file:
            try:
                text = file.read().decode(named[1] if named else "utf-8")
            except (ValueError, LookupError) as error:
                raise InputError(f"{path}: not in the encoding that it declares: {error}") from None
    return re.sub(r"^(\s*)<\?xml[^>]*\?>", r"\1", text).encode()


def _without_event_types(content: bytes) -> bytes:
    return re.sub(rb"<((?:\w+:)?type)>[^<]*</\1>", b"", content)


def _event(event: Any) -> Event:
    picks: dict[tuple[str, str], int] = {}
    for pick in event.picks:
        if pick.evaluation_status == "rejected":
            continue
        if pick.time is None or not pick.waveform_id or not pick.waveform_id.station_code:
            raise ValueError(f"the pick {pick.resource_id} has no readable time or no station")
        station = (pick.waveform_id.network_code or "").strip(), pick.waveform_id.station_code.strip()
        picks[station] = min(pick.time.ns, picks.get(station, pick.time.ns))
    preferred = [origin for origin in event.origins if origin.resource_id == event.preferred_origin_id]
    origin = next(iter(preferred or event.origins), None)
    if (origin is None and not picks) or (origin is not None and origin.time is None):
        raise ValueError("it has no readable origin time")
    time_ns = min(picks.values()) if origin is None else origin.time.ns
    return Event(str(event.resource_id).rstrip("/").rpartition("/")[2], time_ns, picks)
