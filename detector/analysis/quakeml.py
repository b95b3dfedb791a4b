"""Detections as QuakeML."""

import json
import re
from collections.abc import Iterable
from typing import Any, BinaryIO

from obspy import UTCDateTime
from obspy.core import event as qml

from detector import __version__
from detector.channels import Codes
from detector.detection import Detection

_ROOT = "smi:local/wavehash"
_MEASURES = ("template", "time", "ncc", "hamming", "channels", "lag_mad", "amplitude_ratio", "location")


def write_quakeml(detections: Iterable[Detection], file: BinaryIO) -> int:
    """Returns how many it wrote."""
    events = [_event(found) for found in detections]
    catalog = qml.Catalog(events, resource_id=f"{_ROOT}/catalog", description=f"wavehash {__version__}")
    catalog.write(file, format="QUAKEML")
    return len(events)


def _event(found: Detection) -> Any:
    """The schema allows an origin only with a latitude and a longitude. Without them a pick carries the time."""
    name = re.sub(
        r"[^A-Za-z0-9_.-]+", lambda text: "".join(f"~{b:02X}" for b in text[0].encode(errors="replace")), found.id
    )
    fields = found.to_dict()
    note = qml.Comment(
        text=json.dumps({key: fields[key] for key in _MEASURES if key in fields}), force_resource_id=False
    )
    event = qml.Event(resource_id=f"{_ROOT}/event/{name}", comments=[note])
    event.picks = _picks(found, f"{_ROOT}/pick/{name}")
    if (place := found.location) and place.frame == "geographic":
        origin = qml.Origin(
            resource_id=f"{_ROOT}/origin/{name}",
            time=_time(found.time_ns),
            latitude=place.first,
            longitude=place.second,
            depth=None if place.down is None else round(1000 * place.down, 4),
            epicenter_fixed=True,
            method_id=f"{_ROOT}/method/template-location",
            evaluation_mode="automatic",
        )
        origin.arrivals = [
            qml.Arrival(resource_id=f"{_ROOT}/arrival/{name}/{number}", pick_id=pick.resource_id, phase=pick.phase_hint)
            for number, pick in enumerate(event.picks, 1)
        ]
        event.origins, event.preferred_origin_id = [origin], origin.resource_id
    elif not event.picks:
        best = max(found.traces, key=lambda trace: trace.ncc).channel if found.traces else ""
        event.picks = [_pick(f"{_ROOT}/pick/{name}/1", found.time_ns, best, None, "detection-time")]
    for kind, value in (("M", found.magnitude), ("Mrel", found.relative_magnitude)):
        if value is not None:
            size = qml.Magnitude(resource_id=f"{_ROOT}/magnitude/{name}/{kind}", mag=value, magnitude_type=kind)
            size.origin_id, size.method_id = event.preferred_origin_id, f"{_ROOT}/method/amplitude-ratio"
            event.magnitudes.append(size)
    event.preferred_magnitude_id = event.magnitudes[0].resource_id if event.magnitudes else None
    return event


def _picks(found: Detection, prefix: str) -> list[Any]:
    """Of a sensor's channels, the one that correlates best gives each phase."""
    every = sorted(((pick, t.channel) for t in found.traces for pick in t.picks), key=lambda each: each[0].ncc or -1)
    best = {
        (Codes.of(channel)[:3], pick.phase): (pick, channel)
        for pick, channel in every
        if not pick.predicted or pick.ncc
    }
    return [
        _pick(f"{prefix}/{number}", pick.time_ns, channel, pick.phase, "from-model" if pick.predicted else "from-pick")
        for number, (_, (pick, channel)) in enumerate(sorted(best.items()), 1)
    ]


def _pick(name: str, time_ns: int, channel: str, phase: str | None, method: str) -> Any:
    stream = qml.WaveformStreamID(
        *(re.sub(r"[^ -~]", "_", code)[:8] for code in Codes.of(channel))
    )  # The schema's limit.
    pick = qml.Pick(resource_id=name, time=_time(time_ns), waveform_id=stream, phase_hint=phase)
    pick.evaluation_mode, pick.method_id = "automatic", f"{_ROOT}/method/{method}"
    return pick


def _time(time_ns: int) -> Any:
    return UTCDateTime(ns=time_ns, precision=9)
