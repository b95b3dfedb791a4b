"""Signals as requests that the loop acts on between two packets."""

import signal
from dataclasses import dataclass


@dataclass
class Requests:
    stop: bool = False
    reload: bool = False


def listen() -> Requests:
    requests = Requests()
    for number, name in ((signal.SIGTERM, "stop"), (signal.SIGINT, "stop"), (signal.SIGHUP, "reload")):
        signal.signal(number, lambda *_, name=name: setattr(requests, name, True))
    return requests
