"""This module defines the result that every check of a run's inputs yields."""

from typing import Literal, NamedTuple


class Finding(NamedTuple):
    """A finding is one line of the output of `wavehash check`, with how serious it is."""

    level: Literal["ok", "warning", "error"]
    text: str
