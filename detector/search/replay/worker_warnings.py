"""A data centre's warnings about missing data, carried from a worker to the user, who may not see the worker's log."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

# The client's warnings that a request will be repeated are left out, because they are of use only at once.
_LOGGERS = [f"detector.waveforms.data_centres.{module}" for module in ("replies", "restrictions", "waveforms")]


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Yields the list to which the warnings of all this process's threads are added while the block runs."""
    collector = _Collector()
    for name in _LOGGERS:
        logging.getLogger(name).addHandler(collector)
    try:
        yield collector.messages
    finally:
        for name in _LOGGERS:
            logging.getLogger(name).removeHandler(collector)
