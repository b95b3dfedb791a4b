"""The daemon's log: one line a record, with the journal's priorities, and no floods."""

import logging
import os
import time

_INTERVAL_SECONDS = 60.0
_BURST = 3
_PRIORITIES = {logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3, logging.CRITICAL: 2}


class RateLimit(logging.Filter):
    """Lets a few warnings of each kind through a minute. A kind is a line of code, so there are only so many."""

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
        """The journal adds the time itself, and reads the priority from a prefix."""
        text = " ".join(super().format(record).splitlines())
        if self._journal:
            return f"<{_PRIORITIES.get(record.levelno, 7)}>{text}"
        return f"{time.strftime('%Y-%m-%dT%H:%M:%SZ', time.gmtime(record.created))} {record.levelname}: {text}"


def configure() -> None:
    status = os.fstat(2)
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(os.environ.get("JOURNAL_STREAM") == f"{status.st_dev}:{status.st_ino}"))
    handler.addFilter(RateLimit())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
