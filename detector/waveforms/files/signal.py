"""This module turns the arrays of laboratory files into pieces of waveform that an archive can read.

The section `records` of the configuration supplies the rate, start time and channel names that a file does not state.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from detector.core.config.schema import RecordsConfig
from detector.core.datatypes.packet import Packet
from detector.core.datatypes.timebase import Grid, parse_epoch, parse_time, rate_of
from detector.waveforms.files.piece import Piece

MOST_CHANNELS = 4096
LEAST_SAMPLES = 64  # A shorter array is taken as metadata, and not as samples.
_PIECE_SAMPLES = 2**20  # A piece holds about this many samples, over all channels.
_RATE_KEYS = ("samplingrate", "samplerate", "samplingfrequency", "rate", "fs")
_PERIOD_KEYS = ("dt", "delta", "samplinginterval")
_START_KEYS = ("startns", "starttime", "start")
_NAME_KEYS = ("channels", "channelnames", "channel", "stations", "station")


@dataclass(frozen=True)
class Signal:
    """A signal describes channels of a laboratory file that were sampled together, with `count` samples each."""

    names: list[str]
    count: int
    rate: float | None
    start_ns: int | None
    # This returns the samples from a first index up to a stop, one row a channel.
    read: Callable[[int, int], NDArray[Any]]
    delay_ns: int | None = None  # If a file has only relative times, the signal starts this long after `records.start`.
    path: tuple[str, ...] = ()  # This is the path of the signal's array within the file.


def numbered(count: int, name: str) -> list[str]:
    """Return names for `count` unnamed channels: `name` for a single channel, and otherwise CH01, CH02 and so on."""
    if count > MOST_CHANNELS:
        raise ValueError(f"it has {count} channels, and the most is {MOST_CHANNELS}")
    return [name] if count == 1 else [f"CH{number + 1:02}" for number in range(count)]


def array_signals(
    name: str,
    path: str,
    shape: tuple[int, ...],
    metadata: Mapping[str, Any],
    read: Callable[[tuple[Any, ...]], NDArray[Any]],
) -> Iterator[Signal]:
    """Yield one signal for each record in an array of samples. Raise ValueError if the metadata do not fit.

    The array's axes are (sample), (channel, sample), (sample, channel) or (record, channel, sample). `metadata` holds
    the attributes and small arrays that are stored beside the array. `read` returns the array's values at a NumPy
    index.
    """
    known = {re.sub(r"[\W_]", "", key).lower(): np.asarray(value).ravel() for key, value in metadata.items()}

    def look_up(keys: tuple[str, ...], size: int) -> list[str]:
        values: Any = next((known[key] for key in keys if key in known and len(known[key]) == size), [])
        return [value.decode(errors="replace") if isinstance(value, bytes) else str(value) for value in values]

    records, transposed = shape[0] if len(shape) == 3 else 1, len(shape) == 2 and shape[0] > shape[1]
    channels, count = shape[::-1] if transposed else (1, *shape)[-2:]
    names = look_up(_NAME_KEYS, channels) or numbered(channels, name)
    rate = next(map(float, look_up(_RATE_KEYS, 1)), None) or next(
        (rate_of(float(p)) for p in look_up(_PERIOD_KEYS, 1)), None
    )
    if not (starts := look_up(_START_KEYS, records)) and records > 1:
        raise ValueError(f"its {records} records need an array start_ns of as many times")
    for record in range(records):
        lead = (record,) if len(shape) == 3 else ()
        start_ns = _start_ns(starts[record]) if starts else None
        yield Signal(names, count, rate, start_ns, partial(_part, read, lead, transposed), path=tuple(path.split("/")))


def _with_distinct_names(signals: list[Signal]) -> Iterator[Signal]:
    """Rename signals that share a name and a start time, since such signals come from different sensors.

    Each name gains the parts of the array's path that differ from the other signals' paths.
    """
    paths: dict[object, set[tuple[str, ...]]] = {}
    for signal in signals:
        paths.setdefault((signal.start_ns, *signal.names), set()).add(signal.path)
    for signal in signals:
        alike = paths[signal.start_ns, *signal.names]
        distinct = [part for n, part in enumerate(signal.path) if any(path[n : n + 1] != (part,) for path in alike)]
        yield replace(signal, names=["_".join([name, *distinct]) for name in signal.names])


def _start_ns(text: str) -> int:
    return parse_time(text) if re.match(r"\d{4}[-/]|\d{8}T", text) else parse_epoch(text)


def _part(
    read: Callable[[tuple[Any, ...]], NDArray[Any]], lead: tuple[int, ...], transposed: bool, first: int, stop: int
) -> NDArray[Any]:
    return read((slice(first, stop),)).T if transposed else np.atleast_2d(read((*lead, ..., slice(first, stop))))


class Timeline:
    """A timeline gives channel ids and start times to the signals of laboratory files.

    A signal that states no start time begins where the previous such signal of the same channels ended.
    """

    def __init__(self, config: RecordsConfig) -> None:
        self._config = config
        self._next_ns: dict[tuple[str, ...], int] = {}

    def pieces(self, signals: list[Signal]) -> Iterator[Piece]:
        """Yield one file's signals as pieces of waveform that can each be decoded later.

        Raise ValueError if a rate, a start time or a name is missing or wrong.
        """
        signals = list(_with_distinct_names(signals))
        ids = self._ids(list(dict.fromkeys(name for signal in signals for name in signal.names)))
        for signal in signals:
            channels, rate = tuple(ids[name] for name in signal.names), signal.rate or self._config.rate
            if len(set(channels)) < len(channels):
                raise ValueError("two of its channels have one name; set records.channels in the config")
            if rate is None:
                raise ValueError("it does not state its sampling rate; set records.rate in the config")
            if not 1e-6 < rate < 1e12:
                raise ValueError(f"its sampling rate is {rate}")
            clock, step = Grid(rate), max(2**14, _PIECE_SAMPLES // max(len(ids), 4))
            start_ns = self._start_ns(signal, channels, clock)
            for first in range(0, signal.count, step):
                stop = min(first + step, signal.count)
                first_ns, end_ns = start_ns + clock.time_ns(first), start_ns + clock.time_ns(stop)
                read = partial(_packets, signal.read, first, stop, channels, first_ns, rate)
                rates = frozenset((channel, rate) for channel in channels)
                yield Piece(first_ns, end_ns, rates, 2 * len(channels) * (stop - first), read)

    def _ids(self, names: list[str]) -> dict[str, str]:
        config = self._config
        if config.channels and len(config.channels) != len(names):
            raise ValueError(f"it has {len(names)} channels, and records.channels names {len(config.channels)}")
        return {
            old: name if name.count(".") >= 3 else f"{config.network}.{name}.{config.location}.AE"
            for old, name in zip(names, config.channels or names, strict=True)
        }

    def _start_ns(self, signal: Signal, channels: tuple[str, ...], clock: Grid) -> int:
        # Many files count their time from zero.
        if signal.start_ns is not None and (signal.start_ns or self._config.start is None):
            return signal.start_ns
        if self._config.start is None:
            raise ValueError("it does not state its start time; set records.start in the config")
        if signal.delay_ns is not None:
            return parse_time(self._config.start) + signal.delay_ns
        start_ns = self._next_ns.get(channels, parse_time(self._config.start))
        self._next_ns[channels] = start_ns + clock.time_ns(signal.count)
        return start_ns


def _packets(
    read: Callable[[int, int], NDArray[Any]], first: int, stop: int, channels: tuple[str, ...], at_ns: int, rate: float
) -> list[Packet]:
    return [Packet(name, at_ns, rate, np.array(row)) for name, row in zip(channels, read(first, stop), strict=True)]
