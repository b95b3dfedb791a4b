"""This module sets up the daemon's log, with one line for each record and a limit on repeated warnings."""

import logging
import os
import time

_INTERVAL_SECONDS = 60.0
_BURST = 3
_PRIORITIES = {logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3, logging.CRITICAL: 2}


class RateLimit(logging.Filter):
    """This filter lets only a few warnings of each kind through in a minute.

    Warnings are of one kind if one line of code logs them, so the number of kinds is bounded.
    """

    def __init__(self, interval_seconds: float = _INTERVAL_SECONDS) -> None:
        super().__init__()
        self._interval_seconds = interval_seconds
        self._kinds: dict[tuple[str, int], tuple[float, int]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno != logging.WARNING:
            return True
        kind, now = (record.pathname, record.lineno), time.monotonic()
        since, count = self._kinds.get(kind, (now, 0))
        if now - since >= self._interval_seconds:
            if count > _BURST:
                record.msg, record.args = f"{record.getMessage()} ({count - _BURST} like it were not shown)", None
            since, count = now, 0
        self._kinds[kind] = since, count + 1
        return count < _BURST


class _Formatter(logging.Formatter):
    def __init__(self, journal: bool) -> None:
        super().__init__()
        self._journal = journal

    def format(self, record: logging.LogRecord) -> str:
        """Return the record as one line, with a priority prefix for systemd's journal, or otherwise with the time."""
        text = " ".join(super().format(record).splitlines())
        if self._journal:
            return f"<{_PRIORITIES.get(record.levelno, 7)}>{text}"
        return f"{time.strftime('%Y-%m-%dT%H:%M:%SZ', time.gmtime(record.created))} {record.levelname}: {text}"


def configure() -> None:
    """Send the log to standard error, in the journal's format if standard error is systemd's journal."""
    status = os.fstat(2)
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(os.environ.get("JOURNAL_STREAM") == f"{status.st_dev}:{status.st_ino}"))
    handler.addFilter(RateLimit())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
