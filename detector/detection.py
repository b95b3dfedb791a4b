"""A detection, and its JSON form."""

import json
from dataclasses import dataclass

from pydantic import BaseModel, Field, ValidationError

from detector.timebase import compact_time, format_time, parse_time

FORMAT_VERSION = 1


@dataclass(frozen=True, slots=True, kw_only=True)
class Detection:
    time_ns: int
    template: str
    ncc: float
    hamming: int  # Bits that differ from the template's codes, summed over the live channels.
    channels: int  # How many live channels `ncc` is the mean of.
    sequence: int | None = None  # Its number, from 1, in a state folder or a replay.

    @property
    def id(self) -> str:
        """Made of the time and the template alone, so it is the same in every run."""
        return f"{compact_time(self.time_ns)}-{self.template}"

    def to_dict(self) -> dict[str, str | int | float]:
        return {
            "v": FORMAT_VERSION,
            "id": self.id,
            "time": format_time(self.time_ns),
            "template": self.template,
            "ncc": self.ncc,
            "hamming": self.hamming,
            "channels": self.channels,
            **({} if self.sequence is None else {"sequence": self.sequence}),
        }

    def to_json(self) -> str:
        return json.dumps(self.to_dict())

    @classmethod
    def from_json(cls, text: str | bytes) -> "Detection":
        """Raises ValueError, with the cause."""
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
            raise ValueError(f"{problem['loc'][0]!r}: {problem['msg']}") from None
        return cls(time_ns=parse_time(line.time), **line.model_dump(exclude={"v", "time"}))


class _Line(BaseModel):
    v: int = Field(FORMAT_VERSION, ge=1, le=FORMAT_VERSION)
    time: str
    template: str
    ncc: float = Field(allow_inf_nan=False)
    hamming: int
    channels: int
    sequence: int | None = None
