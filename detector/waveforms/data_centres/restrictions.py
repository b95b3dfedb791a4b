"""This module finds out which data a data centre refuses to give without a password.

A refusal does not say which lines of a bulk request are restricted, so the request is divided until those lines are
known. Refusals are never cached on disk. Every command therefore names the restricted channels, and gets their data
as soon as the data centre opens it.
"""

import logging
from collections.abc import Callable, Iterable, Sequence

from detector.core.config.channels import SeedCodes
from detector.core.datatypes.spans import Spans
from detector.core.io.errors import InputError, some
from detector.waveforms.data_centres.client import Restricted
from detector.waveforms.files.piece import Line

log = logging.getLogger(__name__)

Request = Callable[[list[Line]], object]  # A request raises Restricted if the data centre refuses the lines.


class Restrictions:
    """This class remembers the channels and times that one data centre has refused as restricted."""

    def __init__(self, server: str) -> None:
        self._server, self._reason = server, ""
        self._spans: dict[str, Spans] = {}  # This holds the refused times of each channel or pattern.
        self._named: set[str] = set()

    @property
    def channels(self) -> set[str]:
        """Return the channels or patterns that have been refused for any time."""
        return set(self._spans)

    def without_refused(self, lines: Iterable[Line]) -> list[Line]:
        """Return the request lines (each a channel and a time span) that include time that has not been refused."""
        return [line for line in lines if Spans([line[1:]]) - self._spans.get(line.channel, Spans())]

    def request_open(self, lines: Sequence[Line], request: Request) -> None:
        """Request these channels' time spans in as many parts as it takes to get all open data, and note the refusals.

        Channels that were refused before are requested separately, so that they cost one request for each station.
        """
        lines = self.without_refused(lines)
        usual, suspect = ([line for line in lines if (line.channel in self._spans) == was] for was in (False, True))
        for part in ([usual] if usual else []) + _grouped(suspect, _station):
            self._request(part, request)

    def warn(self) -> None:
        """Log a warning for each restricted channel that has not been named in a warning yet."""
        for channel in sorted(self.channels - self._named):
            said = "%s: %s is restricted, and is left out wherever the data centre refuses it"
            log.warning(said, self._server, channel)
            self._named.add(channel)

    def error(self) -> InputError:
        """Return the error for a command that has found nothing but restricted data."""
        message = f"{self._reason}; all that was asked for is restricted: {some(sorted(self._spans))}"
        if any({"*", "?"} & set(SeedCodes.of(pattern).station) for pattern in self._spans):
            message += "; if some stations are open, name them behind the address, as in '?station=CCC,SRT'"
        return InputError(message)

    def _request(self, lines: list[Line], request: Request) -> None:
        if self._is_granted(lines, request):
            return
        stations, channels = _grouped(lines, _station), _grouped(lines, lambda line: line.channel)
        if len(stations) > 1:
            parts = _halves(stations)
        elif len(channels) > 1 and any(line.channel not in self._spans for line in lines):
            parts = channels
        else:
            # An embargo begins or ends at some date, so times between two refused times are taken as refused too.
            times = _grouped(sorted(lines, key=lambda line: line[1:]), lambda line: line[1:])
            if len(times) == 1 or not any(self._is_granted(part, request) for part in (times[0], times[-1])):
                for channel, start_ns, end_ns in lines:
                    self._spans.setdefault(channel, Spans()).add(start_ns, end_ns)
                return
            parts = _halves(times)
        for part in parts:
            self._request(part, request)

    def _is_granted(self, lines: list[Line], request: Request) -> bool:
        try:
            request(lines)
        except Restricted as error:
            self._reason = str(error)
            return False
        return True


def _station(line: Line) -> object:
    return SeedCodes.of(line.channel)[:2]


def _grouped(lines: Iterable[Line], key: Callable[[Line], object]) -> list[list[Line]]:
    groups: dict[object, list[Line]] = {}
    for line in lines:
        groups.setdefault(key(line), []).append(line)
    return list(groups.values())


def _halves(groups: list[list[Line]]) -> list[list[Line]]:
    middle = len(groups) // 2
    return [[line for group in half for line in group] for half in (groups[:middle], groups[middle:])]
