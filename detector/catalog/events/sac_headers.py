"""This module reads origins and picks from the headers of SAC files. An event has one file for each channel."""

import math
import re
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from detector.catalog.events.entry import Entry, Reading
from detector.core.datatypes.place import Place
from detector.core.datatypes.timebase import LIMIT_NS, NS, to_ns
from detector.core.io.errors import InputError
from detector.core.io.files import open_input
from detector.core.io.silence import silenced

# Origin times agree within this, because a reference time has only milliseconds, and `o` only seven digits.
_SAME_ORIGIN_NS = NS // 50
_KINDS = {"imb": "mb", "ims": "Ms", "iml": "ML", "imw": "Mw", "imd": "Md"}
# SAC's picker labels a pick with its onset, phase, first motion and weight.
_CARD = re.compile(r"[IE ]?([PS])[UDC+\-_. ]?(\d)?")


class _Header(NamedTuple):
    """A header holds what one SAC file says of its event, with the file's channel and time span."""

    entry: Entry
    channel: str
    start_ns: int
    end_ns: int


def entries(paths: Sequence[Path]) -> list[Entry]:
    """Group SAC files by event, and return an entry for each event.

    Files belong to one event if their origin times agree. A file without an origin time joins an event whose files it
    overlaps in time, unless the file names another event or repeats one of their channels.
    """
    headers = [header for path in paths if (header := _read(path))]
    dated: list[list[_Header]] = []
    undated: list[list[_Header]] = []
    for header in sorted(headers, key=lambda header: (header.entry.time_ns is None, header.entry.start_ns)):
        if header.entry.time_ns is None:
            groups, choices = undated, (g for g in chain(undated[:-20:-1], dated) if _belongs(header, g))
        else:
            groups, choices = dated, (g for g in dated[-1:] if _delay_ns(header, g) <= _SAME_ORIGIN_NS)
        if group := min(choices, key=partial(_delay_ns, header), default=None):
            group.append(header)
        else:
            groups.append([header])
    found = [_entry([header.entry for header in group]) for group in dated + undated]
    names = [entry.key for entry in found]
    unique = len(set(names)) == len(names)  # `kevnm` may name the region.
    for entry in found:
        entry.id, entry.key = entry.key if unique else "", ""
    return found


def _delay_ns(header: _Header, group: Sequence[_Header]) -> int:
    return abs(header.entry.start_ns - group[0].entry.start_ns)


def _belongs(header: _Header, group: Sequence[_Header]) -> bool:
    """Return whether a file without an origin time can belong to the event of a group of files."""
    one, two = header.entry, group[0].entry
    if (one.key and two.key and one.key != two.key) or (one.place and two.place and one.place != two.place):
        return False
    overlaps = any(header.start_ns < other.end_ns and other.start_ns < header.end_ns for other in group)
    return overlaps and all(header.channel != other.channel for other in group)


def _entry(files: Sequence[Entry]) -> Entry:
    """Merge the entries of one event's files into one entry with all their picks."""
    entry = next((file for file in files if file.magnitude is not None), files[0])
    entry.place = next((file.place for file in files if file.place), None)
    entry.key = next((file.key for file in files if file.key), "")
    entry.readings = [reading for file in files for reading in file.readings]
    return entry


def _read(path: Path) -> _Header | None:
    """Read one SAC file's header, or return None if the header has neither an origin time nor a pick."""
    from obspy.io.sac import SACTrace

    with open_input(path) as file, silenced():
        try:
            header = SACTrace.read(file, headonly=True)
            zero_ns = header.reftime.ns
            start_ns = zero_ns + to_ns(_value(header.b) or 0)
            end_ns = start_ns + to_ns(header.npts * header.delta)
            origin = _value(header.o)
            entry = Entry(path, "its header", None if origin is None else zero_ns + to_ns(origin))
            entry.key, entry.readings = _text(header.kevnm), list(_readings(header, zero_ns))
            entry.magnitude, entry.magnitude_type = _value(header.mag), _KINDS.get(header.imagtyp)
        except Exception as error:  # ObsPy raises many kinds of exception.
            raise InputError(f"{path}: not a valid SAC header: {error}") from None
    if (latitude := _value(header.evla)) is not None and (longitude := _value(header.evlo)) is not None:
        entry.place = Place("geographic", latitude, longitude, _value(header.evdp))
    # Converters set `o` to the start of a continuous recording.
    if not entry.readings and (entry.time_ns is None or (abs(entry.time_ns - start_ns) < NS / 500 and not entry.place)):
        return None
    if abs(entry.start_ns) >= LIMIT_NS:
        raise InputError(f"{path}: its header has a time outside the years 1685 to 2254")
    return _Header(entry, f"{header.knetwk}.{header.kstnm}.{header.khole}.{header.kcmpnm}", start_ns, end_ns)


def _readings(header: Any, zero_ns: int) -> Iterator[Reading]:
    """Yield the picks in a SAC header, whose reference time is `zero_ns`.

    Without labels, `a` is P and a later `t0` is S, which is where SAC's picker puts them.
    """
    station, first = (_text(header.knetwk), _text(header.kstnm)), _value(header.a)
    for name in ("a", *(f"t{number}" for number in range(10))):
        if (seconds := _value(getattr(header, name))) is None or not station[1]:
            continue
        usual = "P" if name == "a" else "S" if name == "t0" and first is not None and seconds > first else ""
        label = _text(getattr(header, f"k{name}"))
        label = usual if label.lower() in ("", name) else label
        card = _CARD.fullmatch(label)
        yield Reading(station, card[1] if card else label, zero_ns + to_ns(seconds), not card or card[2] != "4")


def _value(number: float | None) -> float | None:
    """Return the shortest decimal number that rounds to a header's float32, or None if the field is unset."""
    return float(str(np.float32(number))) if number is not None and math.isfinite(number) else None


def _text(cell: str | None) -> str:
    return (cell or "").replace("-12345", "").partition("\0")[0].strip()
