"""This module lets `wavehash reload` signal the daemon, and learn whether the reload has succeeded.

The daemon answers in a small file in the state folder. The file is overwritten in place, which works on a full disk
too. The daemon's lock on the file shows that the daemon is running, and gives the process id.
"""

import json
import logging
import os
import signal
import socket
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from detector.core.io.errors import InputError, RunError
from detector.core.io.locks import claim, claimant

log = logging.getLogger(__name__)

_NAME = "reloads.json"
_FILE_BYTES, _PROBLEM_CHARACTERS = 4096, 1000


class Reloads:
    """This class writes the daemon's answers to requests for a reload. None of the methods raises an error.

    Create the instance only after the state folder has been locked.
    """

    def __init__(self, state: Path) -> None:
        self._begun = self._ended = 0
        self._problem: str | None = None
        self._descriptor: int | None = None
        try:
            self._descriptor = os.open(state / _NAME, os.O_RDWR | os.O_CREAT, 0o666)
            self._write()
            claim(self._descriptor)
        except OSError as error:
            log.warning("%s: %s; 'wavehash reload' will not find this daemon", state / _NAME, error.strerror)

    def begin(self) -> None:
        self._begun += 1
        self._write()

    def end(self, problem: str | None) -> None:
        """Record that the reload is over. `problem` says why the reload was refused, and is None after a success."""
        self._ended, self._problem = self._begun, problem and problem[:_PROBLEM_CHARACTERS]
        self._write()

    def _write(self) -> None:
        facts = {"begun": self._begun, "ended": self._ended, "problem": self._problem, "host": socket.gethostname()}
        text = json.dumps(facts, ensure_ascii=False).encode(errors="replace")
        if len(text) > _FILE_BYTES:
            text = json.dumps(facts | {"problem": "see the daemon's log"}).encode()
        if self._descriptor is not None:
            try:
                os.lseek(self._descriptor, 0, os.SEEK_SET)
                os.write(self._descriptor, text.ljust(_FILE_BYTES))
            except OSError as error:
                log.warning("cannot leave an answer for 'wavehash reload': %s", error.strerror)


def request_reload(state: Path, timeout_seconds: float) -> str | None:
    """Ask the state folder's daemon to reload. Return the reason if the daemon refuses, and otherwise None."""
    deadline = time.monotonic() + timeout_seconds
    try:
        file = (state / _NAME).open("rb", buffering=0)
    except OSError as error:
        cause = "no daemon has run on this state folder" if isinstance(error, FileNotFoundError) else error.strerror
        raise InputError(f"{state}: {cause}") from None
    with file:
        if (daemon := _holder(file, state)) is None:
            raise RunError(f"{state}: no daemon is running on this state folder")
        awaited = None
        while time.monotonic() < deadline:
            with suppress(ValueError):  # The file may have been read while the daemon was writing.
                file.seek(0)
                facts = json.loads(file.read(_FILE_BYTES))
                if awaited is None:  # A reload that is under way may have read the files before they were changed.
                    awaited = facts["begun"] + 1
                    _hang_up(daemon, facts.get("host"), state)
                elif facts["ended"] >= awaited:
                    return None if facts["problem"] is None else str(facts["problem"])
            if _holder(file, state) != daemon:
                raise RunError(f"{state}: the daemon ended before it answered")
            time.sleep(0.02)
    raise RunError(f"{state}: the daemon has not answered in {timeout_seconds:g} s; see its log")


def _holder(file: BinaryIO, state: Path) -> int | None:
    try:
        return claimant(file)
    except OSError as error:
        raise RunError(f"{state}: cannot find its daemon: {error.strerror}") from None


def _hang_up(daemon: int, host: str | None, state: Path) -> None:
    # Only Linux marks a process id as another machine's. Elsewhere the id could belong to an unrelated local process.
    if daemon <= 0 or (sys.platform != "linux" and host != socket.gethostname()):
        raise RunError(f"{state}: its daemon runs in another container or on another machine; run this command there")
    try:
        os.kill(daemon, signal.SIGHUP)
    except OSError as error:
        raise RunError(f"{state}: cannot signal its daemon, process {daemon}: {error.strerror}") from None
