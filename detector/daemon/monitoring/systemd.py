"""This module sends the daemon's state to systemd's notification socket."""

import logging
import os
import socket
import time

log = logging.getLogger(__name__)


class Notifier:
    """A notifier tells systemd that the daemon is ready, reloading, stopping or alive.

    Outside systemd it does nothing.
    """

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = f"\0{address[1:]}" if address.startswith("@") else address
        interval, owner = os.environ.get("WATCHDOG_USEC", ""), os.environ.get("WATCHDOG_PID", str(os.getpid()))
        watched = interval.isdecimal() and owner == str(os.getpid())
        self._feed_seconds = int(interval) / 4e6 if watched else None
        self._fed_at = -float("inf")

    def send(self, *fields: str) -> None:
        if not self._address:
            return
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
                sender.settimeout(1)
                sender.sendto("\n".join(fields).encode(), self._address)
        except OSError as error:
            log.warning("cannot notify systemd: %s", error)

    def feed_watchdog(self) -> None:
        """Tell systemd that the loop is alive, at most four times in each interval of the watchdog."""
        if self._feed_seconds is not None and time.monotonic() - self._fed_at >= self._feed_seconds:
            self._fed_at = time.monotonic()
            self.send("WATCHDOG=1")
