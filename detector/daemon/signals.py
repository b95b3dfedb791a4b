"""Signals as requests that the loop acts on between two packets."""

import signal
from dataclasses import dataclass

from detector.core.io.errors import RunError
from detector.core.io.locks import UNIX_LOCKS


@dataclass
class Requests:
    stop: bool = False
    reload: bool = False


def can_run_daemon() -> bool:
    """Tell whether this system has Unix's signals and locks, which Windows lacks."""
    return UNIX_LOCKS and hasattr(signal, "SIGHUP")


def check_can_run_daemon() -> None:
    if not can_run_daemon():
        raise RunError(
            "the daemon needs the signals and file locks of Unix, which this system lacks; run it on Linux, for example"
            " in WSL. All commands but 'run' and 'reload' work here"
        )


def listen() -> Requests:
    check_can_run_daemon()
    requests = Requests()
    for number, name in ((signal.SIGTERM, "stop"), (signal.SIGINT, "stop"), (signal.SIGHUP, "reload")):
        signal.signal(number, lambda *_, name=name: setattr(requests, name, True))
    return requests
