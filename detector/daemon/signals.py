"""This module turns Unix signals into requests, on which the daemon's loop acts between two packets."""

import signal
from dataclasses import dataclass

from detector.core.io.errors import RunError
from detector.core.io.locks import UNIX_LOCKS


@dataclass
class Requests:
    """These flags tell the daemon's loop that a signal has asked for a stop or for a reload."""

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
    """Install handlers by which SIGTERM and SIGINT request a stop and SIGHUP a reload, and return the requests."""
    check_can_run_daemon()
    requests = Requests()
    for number, name in ((signal.SIGTERM, "stop"), (signal.SIGINT, "stop"), (signal.SIGHUP, "reload")):
        signal.signal(number, lambda *_, name=name: setattr(requests, name, True))
    return requests
