"""This module defines the errors that are reported as a message, without a traceback."""

from collections.abc import Sequence


class InputError(Exception):
    """Something the user supplied is wrong. The message names the file, the place and the cause."""


class RunError(Exception):
    """The input was valid, but the work could not be done, for example because a disk is full or a server is down."""


def some(names: Sequence[str], most: int = 6) -> str:
    """Join names for a message, listing at most `most` names and counting the rest: "A, B and 5 more"."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return (", ".join(names[:most]) or "none") + more


def counted(count: int, noun: str, plural: str = "") -> str:
    """Return a count with the noun in the singular or the plural, such as "1 file" or "2 files"."""
    return f"{count} {noun if count == 1 else plural or f'{noun}s'}"
