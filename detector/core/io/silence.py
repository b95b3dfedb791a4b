"""This module silences other libraries' warnings in one thread, in place of `warnings.catch_warnings`.

`catch_warnings` swaps the filters of the whole process. While it lasts, it hides the warnings of all other threads, and
two threads that use it at once leave a wrong list of filters behind. Here a block adds a single filter that matches
only in the thread of the block, and afterwards removes just that filter.
"""

import re
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any, cast

_FILTERS_LOCK = threading.RLock()


class _ThreadPattern(threading.local):
    """This object replaces the message pattern of a warning filter, and matches only in a thread that sets `match`.

    Other threads must run no Python code here. Python could otherwise switch threads while walking through the filters,
    and would skip a filter if this object's filter were removed meanwhile.
    """

    match: Callable[[str], object] = re.compile("(?!)").match


def filters_held() -> AbstractContextManager[object]:
    """Return the lock to hold while calling a library that uses `catch_warnings`, so that such calls take turns.

    Other threads wait meanwhile before they give a `DataWarning` or silence anything, so the block must not wait for
    another thread.
    """
    return _FILTERS_LOCK


def silenced(message: str = "") -> AbstractContextManager[None]:
    """Ignore this thread's warnings, or only those whose text starts with the regular expression `message`."""
    return _ignoring(re.compile(message).match)


@contextmanager
def recorded() -> Iterator[list[str]]:
    """Ignore this thread's warnings, and collect their texts."""
    texts: list[str] = []

    def record(text: str) -> bool:
        texts.append(text)
        return True

    with _ignoring(record):
        # Python does not consult the filters about a warning that it has shown since the filters last changed.
        warnings._filters_mutated()  # type: ignore[attr-defined]
        yield texts


@contextmanager
def audible() -> Iterator[None]:
    """Suspend this thread's silencing for a block, so that only the user's filters apply to wavehash's warnings."""
    with _FILTERS_LOCK:
        patterns = [entry[1] for entry in _filters() if isinstance(entry[1], _ThreadPattern)]
        matches = [(pattern, vars(pattern).pop("match")) for pattern in patterns if "match" in vars(pattern)]
        try:
            yield
        finally:
            for pattern, match in matches:
                pattern.match = match


@contextmanager
def _ignoring(match: Callable[[str], object]) -> Iterator[None]:
    pattern = _ThreadPattern()
    pattern.match = match
    entry = ("ignore", pattern, Warning, None, 0)
    with _FILTERS_LOCK:
        filters = _filters()
        filters.insert(0, entry)
    try:
        yield
    finally:
        del pattern.match
        with _FILTERS_LOCK:
            for current in (filters, _filters()):  # The user's `catch_warnings` may have copied the list meanwhile.
                with suppress(ValueError):
                    current.remove(entry)


def _filters() -> list[Any]:
    """Return the list of filters that is in force. Since Python 3.14, a context can have a list of its own."""
    return cast(list[Any], getattr(warnings, "_get_filters", lambda: warnings.filters)())
