"""How the command that asks for a reload learns the daemon's answer.

The daemon keeps a small file in its state folder, and overwrites it in place, which a full disk allows. Its lock on the
file shows that it runs, and which process it is.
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
    """The daemon's side. Make it once the state folder is locked. Nothing here raises."""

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
    """Have the folder's daemon reload, and return why it refused, if it did."""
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
            with suppress(ValueError):  # It was read while it was being written.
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
    # Only Linux marks the id of a process on another machine, which could also be the id of a stranger on this one.
    if daemon <= 0 or (sys.platform != "linux" and host != socket.gethostname()):
        raise RunError(f"{state}: its daemon runs in another container or on another machine; run this command there")
    try:
        os.kill(daemon, signal.SIGHUP)
    except OSError as error:
        raise RunError(f"{state}: cannot signal its daemon, process {daemon}: {error.strerror}") from None
