"""This module turns what the commands print about their input into Python's exceptions and warnings."""

import logging
import re
import sys
import threading
import warnings
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import ParamSpec, TypeVar

import detector
from detector.core.io import errors
from detector.core.io.silence import audible
from wavehash.tables import without_temporary_folders

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class InputError(errors.InputError):
    """A file or an object cannot be used, or a library does not fit the configuration.

    Args:
        message: Names the input, the place in it and the cause.

    Examples:
        >>> try:
        ...     wavehash.load_library("site.yaml")
        ... except wavehash.InputError as error:
        ...     print(error)
        site.yaml: not a template library, or a damaged one: File is not a zip file
    """

    __module__ = "wavehash"


class DataWarning(UserWarning):
    """The work goes on, but something was left out or looks wrong: samples, events, templates or a channel's sign.

    Args:
        message: Says what it concerns and, where something can be done, what to do.

    Examples:
        A script that must not go on with flawed input can make these warnings errors.

        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", wavehash.DataWarning)
        ...     wavehash.detect("site.yaml", "site.whlib", obspy.read("february.mseed")[:4])
        Traceback (most recent call last):
        wavehash.DataWarning: the stream: no data for 1 of the library's channels: XX.S05..HHZ
    """

    __module__ = "wavehash"


class _Call:
    """This class represents a running call of the API, and issues each logged problem at once as a warning.

    The warning points to the line of the user's code that made the call.
    """

    def __init__(self, file: str, line: int, module: str) -> None:
        self._place, self._module = (file, line), module
        # A filter may turn a warning into an exception. That is kept until the call ends, because the code that logged
        # the problem does not expect to be interrupted.
        self.raised: Warning | None = None

    def warn(self, message: str) -> None:
        try:
            with audible():
                warnings.warn_explicit(reworded(message), DataWarning, *self._place, self._module)
        except Warning as error:
            self.raised = self.raised or error


_CALLS: dict[int, _Call] = {}  # The key is the id of the calling thread.


def _relay(log: logging.Logger) -> None:
    """Pass a logger's warnings to the running calls of the API, and also to the user's handlers if those want them.

    A handler could not do this, because levels, filters, `logging.disable` and `dictConfig` all act before handlers do.
    """
    is_enabled_for, handle = log.isEnabledFor, log.handle

    def is_wanted(level: int) -> bool:
        return (level >= logging.WARNING and bool(_CALLS)) or is_enabled_for(level)

    def handle_and_warn(record: logging.LogRecord) -> None:
        own = _CALLS.get(threading.get_ident())
        calls = [own] if own else list(_CALLS.values())  # A thread without a call is a worker of some call.
        for call in calls if record.levelno >= logging.WARNING else ():
            call.warn(record.getMessage())
        # Without any handler, `logging` would print the warning a second time.
        if is_enabled_for(record.levelno) and (log.hasHandlers() or not calls):
            handle(record)

    vars(log).update(isEnabledFor=is_wanted, handle=handle_and_warn)


def _logger_names() -> set[str]:
    """Return the name of every logger that `detector` and the API may use.

    The names are taken from the files, because many modules are imported only in the middle of a call.
    """
    folder = Path(detector.__file__).parent
    modules = (".".join(("detector", *path.relative_to(folder).with_suffix("").parts)) for path in folder.rglob("*.py"))
    return {"detector.api", *(module.removesuffix(".__init__") for module in modules)}


for _name in _logger_names():
    _relay(logging.getLogger(_name))


def reporting(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Wrap a public function, so that its logged problems become `DataWarning`s and its errors the public ones.

    Every public function that reads input or writes a file needs this decorator.
    """

    @wraps(function)
    def reported(*args: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if (thread := threading.get_ident()) in _CALLS:
            return function(*args, **keywords)
        caller = sys._getframe(1)
        call = _CALLS[thread] = _Call(caller.f_code.co_filename, caller.f_lineno, caller.f_globals.get("__name__", ""))
        try:
            result = function(*args, **keywords)
        except errors.InputError as error:
            raise InputError(reworded(str(error))) from None
        except errors.RunError as error:
            raise OSError(str(error)) from None
        finally:
            del _CALLS[thread]
        if call.raised:
            raise call.raised
        return result

    return reported


def reworded(message: str) -> str:
    """Return a command's message as a caller of the API should read it, with arguments' names in place of flags."""
    message = re.sub(r"(?<= )--templates\b", "`library`", without_temporary_folders(message))
    return re.sub(r"(?<= )--(stations|data|catalog|start|end|rate|candidates|allow)\b", r"`\1`", message)
