"""A detection, and its JSON form."""

import json
from dataclasses import dataclass

from detector.timebase import compact_time, format_time, parse_time

FORMAT_VERSION = 1


@dataclass(frozen=True, slots=True, kw_only=True)
class Detection:
    time_ns: int
    template: str
    ncc: float
    hamming: int  # Bits that differ from the template's codes, summed over the live channels.
    channels: int  # How many live channels `ncc` is the mean of.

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
        if fields.get("v", FORMAT_VERSION) != FORMAT_VERSION:
            raise ValueError(f"detection format {fields['v']!r} needs a newer wavehash")
        kinds: dict[str, list[type]] = {
            "time": [str],
            "template": [str],
            "ncc": [float, int],
            "hamming": [int],
            "channels": [int],
        }
        for name, allowed in kinds.items():
            if type(fields.get(name)) not in allowed:
                raise ValueError(f"{name!r} is missing or not of type {allowed[0].__name__}")
        values = {name: fields[name] for name in kinds}
        return cls(time_ns=parse_time(values.pop("time")), **values)
