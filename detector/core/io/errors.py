"""Errors that are reported as a message, without a traceback."""

from collections.abc import Sequence


class InputError(Exception):
    """Something the user supplied is wrong. The message names the file, the place and the cause."""


class RunError(Exception):
    """The input was good, but the work could not be done."""


def some(names: Sequence[str], most: int = 6) -> str:
    """A list that is short enough for a message."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return (", ".join(names[:most]) or "none") + more
