"""This module interprets the commands with which a SeedLink client asks for data, in protocol version 3 or 4."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase

from detector import __version__
from detector.core.config.channels import SeedCodes
from detector.core.datatypes.timebase import parse_time

SOFTWARE = f"wavehash {__version__}"
ORGANISATION = "wavehash feed"


@dataclass
class Request:
    """A request holds the streams and the range of data that a client wants of the stations that match `station`."""

    station: str = "*"
    selectors: list[str] = field(default_factory=list)  # Selectors have version 4's form, [!]LOC_B_S_SS.
    everything: bool = False
    sequence: int | None = None
    start_ns: int | None = None
    end_ns: int | None = None

    def selects(self, stream: str) -> bool:
        """Tell whether the selectors include a stream id such as 00_H_H_Z."""
        wanted = [pattern for pattern in self.selectors if not pattern.startswith("!")] or ["*"]
        barred = [pattern[1:] for pattern in self.selectors if pattern.startswith("!")]
        return any(fnmatchcase(stream, p) for p in wanted) and not any(fnmatchcase(stream, p) for p in barred)


def station_and_stream(channel: str) -> tuple[str, str]:
    """Convert a channel id to SeedLink 4's station id and stream id, such as CI_CCC and 00_H_H_Z."""
    network, station, location, code = SeedCodes.of(channel)
    return f"{network}_{station}", f"{location}_{code if '_' in code else '_'.join(code)}"


class Handshake:
    """A handshake answers one client's opening commands, and collects the client's requests."""

    def __init__(self, versions: Sequence[int], stations: set[str]) -> None:
        self.version = 3
        self.requests: list[Request] = []
        self.finished = self.dial_up = False
        self._versions, self._stations = versions, stations
        self._many_stations = self._batch = False

    def answer(self, command: str, arguments: list[str]) -> str:
        """Carry out a command, and return the reply with line ends. The reply is empty where the protocol has none."""
        if command == "HELLO":
            offered = " ".join(f"SLPROTO:{'3.1' if version == 3 else '4.0'}" for version in self._versions)
            highest = "4.0" if 4 in self._versions else "3.1"
            return f"SeedLink v{highest} ({SOFTWARE}) :: {offered}\r\n{ORGANISATION}\r\n"
        quiet = self._batch
        try:
            self._obey(command, arguments)
        except (ValueError, IndexError, NotImplementedError) as error:
            code = "UNSUPPORTED" if isinstance(error, NotImplementedError) else "ARGUMENTS"
            return "" if quiet else f"ERROR {code}\r\n" if self.version == 4 else "ERROR\r\n"
        return "" if quiet or self.finished else "OK\r\n"

    def _obey(self, command: str, arguments: list[str]) -> None:
        if command == "SLPROTO" and arguments == ["4.0"] and 4 in self._versions:
            self.version = 4
        elif self.version not in self._versions:
            raise NotImplementedError
        elif command == "STATION":
            self._station(arguments)
        elif command == "SELECT":
            self._select(arguments)
        elif command == "DATA" or (command in ("FETCH", "TIME") and self.version == 3):
            self._action(command, arguments)
        elif command == "END" or (command == "ENDFETCH" and self.version == 4):
            self.finished, self.dial_up = True, self.dial_up or command == "ENDFETCH"
        elif command == "BATCH" and self.version == 3:
            self._batch = True
        elif command not in ("USERAGENT", "CAPABILITIES"):
            raise NotImplementedError

    @property
    def _current(self) -> Request:
        if not self.requests:
            self.requests.append(Request())
        return self.requests[-1]

    def _station(self, arguments: list[str]) -> None:
        pattern = arguments[0] if self.version == 4 else f"{[*arguments, '*'][1]}_{arguments[0]}"
        self.requests.append(Request(pattern))
        self._many_stations = True
        if self.version == 3 and not any(fnmatchcase(station, pattern) for station in self._stations):
            raise ValueError

    def _select(self, arguments: list[str]) -> None:
        """Add a SELECT command's patterns to the current request.

        Whatever follows a dot or a colon is ignored, since all records hold data in one format.
        """
        if self.version == 4:
            self._current.selectors += [re.split("[.:]", text)[0] for text in [arguments[0], *arguments[1:]]]
        elif not arguments:
            self._current.selectors.clear()
        elif match := re.fullmatch(r"(!?)(?:([\w?-]{2})?([\w?]{3}))?(?:\.?[A-Z])?", arguments[0]):
            location = "*" if match[2] in (None, "??") else match[2].strip("-")
            self._current.selectors.append(f"{match[1]}{location}_{'_'.join(match[3] or '???')}")
        else:
            raise ValueError

    def _action(self, command: str, arguments: list[str]) -> None:
        request, times = self._current, arguments
        if command != "TIME" and arguments:
            number, *times = arguments
            request.everything = self.version == 4 and number.upper() == "ALL"
            request.sequence = None if request.everything else int(number, 16 if self.version == 3 else 10)
        request.start_ns, request.end_ns = [*map(_time_ns, times), None, None][:2]
        self.dial_up |= command == "FETCH"
        self.finished = self.version == 3 and not self._many_stations


def _time_ns(text: str) -> int:
    if "," not in text:
        return parse_time(text)
    year, month, day, hour, minute, second = (int(float(part)) for part in text.split(",")[:6])
    return parse_time(f"{year:04}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}")
