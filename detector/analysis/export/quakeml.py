"""This module writes detections as QuakeML 1.2, one event at a time. ObsPy's writer would hold them all in memory."""

import json
import re
from collections.abc import Iterable
from functools import partial
from itertools import tee
from typing import BinaryIO, NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from detector import __version__
from detector.analysis.export.precision import rounded_time, with_decimals
from detector.analysis.relocation.locations import Locations, Origin
from detector.analysis.relocation.picks import best_picks
from detector.core.config.channels import SeedCodes
from detector.core.datatypes.detection import Detection
from detector.core.datatypes.place import Place

_ROOT = "smi:local/wavehash"
_HEAD = f"""<?xml version="1.0" encoding="utf-8"?>
<q:quakeml xmlns="http://quakeml.org/xmlns/bed/1.2" xmlns:q="http://quakeml.org/xmlns/quakeml/1.2">
  <eventParameters publicID="{_ROOT}/catalog">
    <description>wavehash {__version__}</description>
"""
_TAIL = "  </eventParameters>\n</q:quakeml>\n"
_MEASURES = ("template", "time", "ncc", "hamming", "channels", "lag_mad", "amplitude_ratio", "location")
_CODES = ("networkCode", "stationCode", "locationCode", "channelCode")
_LONGEST_CODE, _LONGEST_TYPE = 8, 32  # QuakeML's schema sets these limits, in characters.


class _Pick(NamedTuple):
    channel: str
    time: str
    method: str
    phase: str | None = None
    ncc: float | None = None


def write_quakeml(
    detections: Iterable[Detection],
    file: BinaryIO,
    least_ncc: float,
    locations: Locations | None = None,
    sampling_rate: float | None = None,
) -> int:
    """Write the detections as QuakeML, with the picks that reach `least_ncc`, and return the number of events.

    `locations` adds the relocated origins. The sampling rate, if known, decides how many decimals the times get.
    """
    count = 0
    file.write(_HEAD.encode())
    # `with_decimals` reads ahead, and `Locations.checked` needs each detection looked up as soon as it has been read.
    ahead, located = tee((found, locations.of(found) if locations else None) for found in detections)
    needs = with_decimals((found for found, _ in ahead), sampling_rate)
    for (found, decimals), (_, relocated) in zip(needs, located, strict=True):
        event = _event(found, least_ncc, relocated, decimals)
        indent(event, level=2)
        file.write(f"    {tostring(event, 'unicode')}\n".encode())
        count += 1
    file.write(_TAIL.encode())
    return count


def _event(found: Detection, least_ncc: float, relocated: Origin | None, decimals: int) -> Element:
    """Return the `event` element of one detection.

    The schema allows an origin only with a latitude and a longitude. Without those, a pick carries the event's time.
    """
    name = re.sub(
        r"[^A-Za-z0-9_.-]+", lambda text: "".join(f"~{b:02X}" for b in text[0].encode(errors="replace")), found.id
    )
    event = Element("event", publicID=f"{_ROOT}/event/{name}")
    _add(event, "comment/text", _note(found, relocated, decimals))
    text_of = partial(rounded_time, decimals=decimals)
    picks = [
        _Pick(channel, text_of(pick.time_ns), "from-model" if pick.predicted else "from-pick", pick.phase, pick.ncc)
        for channel, pick in best_picks(found, least_ncc)
    ]
    origins = []
    if found.location and found.location.frame == "geographic":
        origins.append(_origin(name, "", text_of(found.time_ns), found.location, picks, "template-location"))
        _add(origins[-1], "epicenterFixed", "true")
    if relocated and relocated.place.frame == "geographic":
        origins.append(_origin(name, "/relocated", text_of(relocated.time_ns), relocated.place, picks, "relocation"))
        _add(origins[-1], "quality/standardError", relocated.residual)
    if not origins and not picks:
        best = max(found.traces, key=lambda trace: trace.ncc).channel if found.traces else ""
        picks = [_Pick(best, text_of(found.time_ns), "detection-time")]
    preferred = origins[-1].get("publicID") if origins else None
    sizes = [
        _magnitude(f"{_ROOT}/magnitude/{name}/{key}", value, kind, preferred)
        for key, value, kind in (
            ("M", found.magnitude, found.magnitude_type or "M"),
            ("Mrel", found.relative_magnitude, "Mrel"),
        )
        if value is not None
    ]
    _add(event, "preferredOriginID", preferred)
    _add(event, "preferredMagnitudeID", sizes[0].get("publicID") if sizes else None)
    event.extend([*reversed(origins), *sizes])  # Many scripts take the first origin, whichever is preferred.
    event.extend([_pick(f"{_ROOT}/pick/{name}/{number}", pick) for number, pick in enumerate(picks, 1)])
    return event


def _note(found: Detection, relocated: Origin | None, decimals: int) -> str:
    """Return as JSON the detection's fields that QuakeML has no element for, to go into the event's comment."""
    fields = found.to_dict() | {"time": rounded_time(found.time_ns, decimals)}
    note = {key: fields[key] for key in _MEASURES if key in fields}
    if relocated:
        note["relocated"] = {"time": rounded_time(relocated.time_ns, decimals), **relocated.place.to_dict()}
    return json.dumps(note)


def _origin(name: str, ending: str, time: str, place: Place, picks: list[_Pick], method: str) -> Element:
    origin = Element("origin", publicID=f"{_ROOT}/origin/{name}{ending}")
    _add(origin, "time/value", time)
    _add(origin, "latitude/value", place.first)
    _add(origin, "longitude/value", place.second)
    _add(origin, "depth/value", None if place.down is None else round(1000 * place.down, 4))
    _add(origin, "methodID", f"{_ROOT}/method/{method}")
    _add(origin, "evaluationMode", "automatic")
    for number, pick in enumerate(picks, 1):
        arrival = SubElement(origin, "arrival", publicID=f"{_ROOT}/arrival/{name}{ending}/{number}")
        _add(arrival, "pickID", f"{_ROOT}/pick/{name}/{number}")
        _add(arrival, "phase", pick.phase)
    return origin


def _magnitude(name: str, value: float, kind: str, origin: str | None) -> Element:
    size = Element("magnitude", publicID=name)
    _add(size, "mag/value", value)
    _add(size, "type", _plain(kind, _LONGEST_TYPE))
    _add(size, "originID", origin)
    _add(size, "methodID", f"{_ROOT}/method/amplitude-ratio")
    return size


def _pick(name: str, pick: _Pick) -> Element:
    element = Element("pick", publicID=name)
    _add(element, "time/value", pick.time)
    codes = (_plain(code, _LONGEST_CODE) for code in SeedCodes.of(pick.channel))
    SubElement(element, "waveformID", dict(zip(_CODES, codes, strict=True)))
    _add(element, "methodID", f"{_ROOT}/method/{pick.method}")
    _add(element, "phaseHint", pick.phase)
    _add(element, "evaluationMode", "automatic")
    # The schema has no field for a correlation. This comment is the one that EQcorrscan gives its picks.
    _add(element, "comment/text", None if pick.ncc is None else f"cc_max={pick.ncc}")
    return element


def _add(parent: Element, path: str, value: object) -> None:
    """Add the nested elements that `path` names, with `value` as the innermost one's text. Add nothing for None."""
    if value is not None:
        for tag in path.split("/"):
            parent = SubElement(parent, tag)
        parent.text = str(value)


def _plain(text: str, longest: int) -> str:
    """Return the text as printable ASCII of at most `longest` characters."""
    return re.sub(r"[^ -~]", "_", text)[:longest]
