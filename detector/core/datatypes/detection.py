"""This module defines a detection, and converts detections to and from JSON."""

import json
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from detector.core.datatypes.place import Place
from detector.core.datatypes.timebase import compact_time, format_time, parse_time

FORMAT_VERSION = 1
SELF_MATCH = 0.999  # A template correlates with its own event at least this well.


def is_self_match(ncc: float, time_ns: int, template_time_ns: int | None) -> bool:
    """Tell whether a detection is a template finding the event that it was cut from.

    A repeat can correlate just as well, so the time must be the template's too, unless the detection does not state it.
    """
    return ncc >= SELF_MATCH and template_time_ns in (None, time_ns)


class Pick(NamedTuple):
    """A pick is the arrival time of a phase on one channel of a detected event, measured against the template."""

    phase: str
    time_ns: int
    ncc: float | None  # This is the correlation in a window around the phase, or None if that window gave no lag.
    lag: float  # The lag is this event's travel time minus the template's, in seconds.
    predicted: bool  # This is true if the template's arrival comes from the velocity model, and not from a pick.


class Trace(NamedTuple):
    """A trace describes how well one of the template's windows fits the data of a detection.

    Only live windows have a trace, which are the windows whose channel had data throughout.
    """

    channel: str
    ncc: float  # This is the correlation at the detection's time, with the template's moveout unchanged.
    peak_ncc: float  # This is the correlation at the lag that fits this window best.
    lag: float  # The best fit lies this many seconds after the time at which `ncc` is measured.
    amplitude_ratio: float
    picks: tuple[Pick, ...]
    phase: str | None = None  # This is the phase for which the window was cut.
    inverted: bool = False  # This is true if the window clearly fits better with the sign reversed.


@dataclass(frozen=True, slots=True, kw_only=True)
class Detection:
    """A detection is an event that matched a template, with the event's time, correlation, size and picks."""

    time_ns: int
    template: str
    ncc: float
    hamming: int  # This counts the bits in which the data's codes and the template's differ, over all live windows.
    channels: int  # `ncc` is the mean over this many live windows.
    sequence: int | None = None  # The detections of a state folder or of a replay are numbered from 1.
    lag_mad: float | None = None
    amplitude_ratio: float | None = None
    relative_magnitude: float | None = None
    magnitude: float | None = None
    magnitude_type: str | None = None  # This is the type of the template's magnitude, such as ML.
    template_time_ns: int | None = None
    location: Place | None = None  # This is the place of the template's event.
    traces: tuple[Trace, ...] = ()

    @property
    def id(self) -> str:
        """Return an id made of the time and the template's name alone, so that every run gives an event the same id."""
        return f"{compact_time(self.time_ns)}-{self.template}"

    def to_dict(self) -> dict[str, Any]:
        """Return the fields of the JSON form, leaving out the fields that are unknown."""
        fields = {
            "v": FORMAT_VERSION,
            "id": self.id,
            "time": format_time(self.time_ns),
            "template": self.template,
            "ncc": self.ncc,
            "hamming": self.hamming,
            "channels": self.channels,
            "sequence": self.sequence,
            "lag_mad": self.lag_mad,
            "amplitude_ratio": self.amplitude_ratio,
            "relative_magnitude": self.relative_magnitude,
            "magnitude": self.magnitude,
            "magnitude_type": self.magnitude_type,
            "template_time": None if self.template_time_ns is None else format_time(self.template_time_ns),
            "location": self.location and self.location.to_dict(),
            "traces": [_trace_dict(trace) for trace in self.traces] or None,
        }
        return {key: value for key, value in fields.items() if value is not None}

    def to_json(self) -> str:
        return json.dumps(self.to_dict())

    @classmethod
    def from_json(cls, text: str | bytes) -> "Detection":
        """Parse one detection from JSON. Raise a ValueError that names the cause if the text is no valid detection."""
        try:
            fields = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise ValueError(f"not JSON: {getattr(error, 'msg', error)}") from None
        if not isinstance(fields, dict):
            raise ValueError("not a JSON object")
        try:
            line = _Line.model_validate(fields)
        except ValidationError as error:
            problem = error.errors()[0]
            if problem["loc"] == ("v",):
                raise ValueError(f"detection format {fields['v']!r} needs a newer wavehash") from None
            raise ValueError(f"{'.'.join(map(str, problem['loc']))!r}: {problem['msg']}") from None
        return cls(
            time_ns=parse_time(line.time),
            template_time_ns=None if line.template_time is None else parse_time(line.template_time),
            location=None if line.location is None else Place.from_dict(line.location),
            traces=tuple(trace.parsed() for trace in line.traces),
            **line.model_dump(exclude={"v", "time", "template_time", "location", "traces"}),
        )


def _trace_dict(trace: Trace) -> dict[str, Any]:
    fields = trace._asdict()
    for key in ("phase", "inverted"):
        if not fields[key]:
            del fields[key]
    if picks := fields.pop("picks"):
        fields["picks"] = [
            {"phase": p.phase, "time": format_time(p.time_ns), "ncc": p.ncc, "lag": p.lag, "predicted": p.predicted}
            for p in picks
        ]
    return fields


class _Finite(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


class _Pick(_Finite):
    phase: Literal["P", "S"]
    time: str
    ncc: float | None
    lag: float
    predicted: bool


class _Trace(_Finite):
    channel: str
    ncc: float
    peak_ncc: float
    lag: float
    amplitude_ratio: float
    picks: list[_Pick] = []
    phase: Literal["P", "S"] | None = None
    inverted: bool = False

    def parsed(self) -> Trace:
        picks = tuple(Pick(p.phase, parse_time(p.time), p.ncc, p.lag, p.predicted) for p in self.picks)
        return Trace(
            self.channel, self.ncc, self.peak_ncc, self.lag, self.amplitude_ratio, picks, self.phase, self.inverted
        )


class _Line(_Finite):
    v: int = Field(FORMAT_VERSION, ge=1, le=FORMAT_VERSION)
    time: str
    template: str
    ncc: float
    hamming: int
    channels: int
    sequence: int | None = None
    lag_mad: float | None = None
    amplitude_ratio: float | None = None
    relative_magnitude: float | None = None
    magnitude: float | None = None
    magnitude_type: str | None = None
    template_time: str | None = None
    location: dict[str, float | None] | None = None
    traces: list[_Trace] = []
