"""This module writes the text of a commented configuration file, from which a user can start."""

import json
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

Value = float | str | tuple[float, ...] | Mapping[str, str]

KEYS_ARE_DESCRIBED = "The page 'Configuration' of wavehash's manual describes every key."

_DEVIATIONS = 10.0
_LOWEST_THRESHOLD, _HIGHEST_THRESHOLD = 0.22, 0.9
_DECISIVE = {"band": " Hz", "template.length": " s", "detection.mad_multiple": "", "detection.threshold": ""}


class Key(NamedTuple):
    """A key is one line of a new configuration file: a name, a value, and the reason that is written as a comment."""

    name: str  # The name is dotted, such as `band` or `template.length`.
    value: Value
    why: str
    is_set: bool = True  # A key that is not set is written commented out, as a suggestion.


def config_text(keys: list[Key]) -> str:
    """Return the keys as YAML text. The keys of one section must follow each other in the list."""
    lines, current = [], ""
    for key in keys:
        section, _, name = key.name.rpartition(".")
        if section != current:
            lines += ["", f"{(current := section)}:"]
        entry = f"{'  ' if section else ''}{'' if key.is_set else '# '}{name}: {_as_yaml(key.value)}"
        lines.append(f"{entry:30} # {key.why}")
    return "\n".join(lines) + "\n"


def describe_choices(keys: list[Key]) -> str:
    """Return one line with the values that the user should check first: the band, the length and the thresholds."""
    chosen = [key for key in keys if key.is_set and key.name in _DECISIVE]
    return ", ".join(f"{key.name} {_as_yaml(key.value)}{_DECISIVE[key.name]}" for key in chosen)


def length_key(samples: int, rate: float, why: str) -> Key:
    """Return the key `template.length`, in seconds, for a window of so many samples at `rate` Hz."""
    return Key("template.length", samples / rate, f"seconds: {why}; that is {samples} samples, of at most 1024")


def white_noise_threshold(band: tuple[float, float], length: float, windows: int) -> Key:
    """Return the key `detection.threshold` for a site whose noise has not been measured.

    The value is ten standard deviations of the correlation that white noise in the band would give with `windows`
    windows of `length` seconds, kept between 0.22 and 0.9.
    """
    # This is the standard deviation of the correlation with white noise.
    deviation = 1 / math.sqrt(2 * (band[1] - band[0]) * length * windows)
    threshold = round(min(max(_DEVIATIONS * deviation, _LOWEST_THRESHOLD), _HIGHEST_THRESHOLD), 2)
    return Key(
        "detection.threshold", threshold, "the least mean correlation; 'wavehash check' estimates its false detections"
    )


def rounded(value: float, digits: int = 2) -> float:
    """Round a value to so many significant digits."""
    return float(f"{value:.{digits}g}")


def format_number(value: float) -> str:
    """Format a number without an exponent or trailing zeros."""
    return np.format_float_positional(value, precision=12, fractional=False, trim="-")


def _as_yaml(value: Value) -> str:
    if isinstance(value, str):
        return value if value.isalpha() else json.dumps(value)
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{name}: {_as_yaml(item)}" for name, item in value.items()) + "}"
    return f"[{', '.join(map(format_number, value))}]" if isinstance(value, tuple) else format_number(value)
