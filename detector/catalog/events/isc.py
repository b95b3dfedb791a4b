"""This module reads the ISC's CSV files of events and of arrivals, and bulletins in ISF or IMS1.0.

ObsPy's reader of bulletins cuts today's event ids short, and does not take ISF 2 or a bulletin without phases.
"""

import re
from pathlib import Path

from detector.catalog.events.entry import Entry, Reading, format_error, numbered_lines
from detector.core.datatypes.place import Place
from detector.core.datatypes.timebase import DAY_NS, parse_time

Lines = list[tuple[int, str]]

_CSV_HEADER = re.compile(r"^ *EVENTID *,(?=.*,(?:DEPFIX|ISCPHASE),)(?=.*,MAG *(?:,|$)).*", re.MULTILINE)
_BULLETIN = re.compile(r"^DATA_TYPE +(BULLETIN|EVENT) +(IMS1|ISF\d)\.\d(?!:LONG)", re.MULTILINE | re.IGNORECASE)
_BLOCKS = {"date time": "origins", "magnitude err": "magnitudes", "sta dist": "phases"}
_MOST_TITLE = 50_000


def entries(path: Path, text: str) -> list[Entry] | None:
    """Return an entry for each event in an ISC CSV file or a bulletin, or None if the text has another format."""
    if not (start := _CSV_HEADER.search(text[:_MOST_TITLE]) or _BULLETIN.search(text[:_MOST_TITLE])):
        return None
    lines, reading = [], False
    for number, line in numbered_lines(text):  # Several answers may have been joined end to end.
        if start.re.match(line) or line.strip() == "STOP":
            reading = line.strip() != "STOP"
        elif reading:
            lines.append((number, line))
    return _csv(path, start[0], lines) if start.re is _CSV_HEADER else _bulletin(path, lines)


def _number(cell: str) -> float | None:
    return float(cell) if cell.strip() else None


def _place(latitude: str, longitude: str, depth: str) -> Place | None:
    known = latitude.strip() and longitude.strip()
    return Place("geographic", float(latitude), float(longitude), _number(depth)) if known else None


def _csv(path: Path, header: str, lines: Lines) -> list[Entry]:
    """Return the entries of the ISC's CSV, which has a row for each event or a row for each arrival.

    An event's row may go on with further magnitudes. An arrival's row uses some column names twice, first for the
    arrival and then for the origin.
    """
    names = [name.strip() for name in header.split(",")]
    has_picks, size = "ISCPHASE" in names, names.index("MAG")
    date = max(at for at, name in enumerate(names[:size]) if name == "DATE" or at == 0)
    found: dict[str, Entry] = {}
    for number, line in lines:
        cells = [cell.strip() for cell in line.split(",")]
        if "NET" in names and len(cells) == len(names) - 1:  # The comma behind a network's code may be missing.
            at = names.index("NET")
            cells[at : at + 1] = cells[at][:2].strip(), cells[at][2:]
        try:
            if len(cells) < date + 5:
                raise ValueError("it has too few fields")
            cells += [""] * (len(names) - len(cells))
            day, clock, latitude, longitude, depth = cells[date : date + 5]
            entry = Entry(path, f"line {number}", parse_time(f"{day} {clock}"), cells[0])
            entry.place = _place(latitude, longitude, depth)
            entry.magnitude, entry.magnitude_type = _number(cells[size]), cells[size - 1]
            entry = found.setdefault(entry.id if has_picks else entry.where, entry)
            first = dict(zip(names[::-1], cells[len(names) - 1 :: -1], strict=True))
            if has_picks and first["TIME"]:
                station, label = (first.get("NET", ""), first["STA"]), first["ISCPHASE"] or first["REPPHASE"]
                entry.readings.append(Reading(station, label, parse_time(f"{first['DATE']} {first['TIME']}")))
        except (ValueError, KeyError) as error:
            raise format_error(path, number, line, "the ISC's CSV", error) from None
    return list(found.values())


def _bulletin(path: Path, lines: Lines) -> list[Entry]:
    """Split a bulletin into events and their blocks of origins, magnitudes and phases, and return the entries."""
    events: list[tuple[Entry, dict[str, Lines]]] = []
    block, previous = "", 0
    for number, line in lines:
        words = line.lower().split() or [""]
        if words[0] == "event" and words[1:]:
            events.append((Entry(path, f"line {number}", id=line.split()[1]), {name: [] for name in _BLOCKS.values()}))
            block = ""
        elif " ".join(words[:2]) in _BLOCKS:
            block = _BLOCKS[" ".join(words[:2])]
        # Another kind of block begins here, such as references.
        elif number > previous + 1 and not re.match(r" \(|\d{4}/|.{28}\d\d:\d\d", line):
            block = ""
        elif block and events and (not line.startswith(" (") or (block == "origins" and "#PRIME" in line)):
            events[-1][1][block].append((number, line.ljust(140)))
        previous = number
    return [_filled(entry, blocks) for entry, blocks in events if blocks["origins"]]


def _filled(entry: Entry, blocks: dict[str, Lines]) -> Entry:
    """Fill the entry with a bulletin's prime origin, a magnitude and the phases.

    The prime origin is the last unless one is marked. A magnitude of that origin is preferred.
    """
    origins = blocks["origins"]
    number, line = origins[next((at for at, (_, line) in enumerate(origins) if "#PRIME" in line), 0) - 1]
    try:
        entry.time_ns, entry.place = parse_time(line[:22].strip()), _place(line[36:44], line[45:54], line[71:76])
        prime = line[128:].split()[:1]
        if (
            sizes := [pair for pair in blocks["magnitudes"] if pair[1][30:].split()[:1] == prime]
            or blocks["magnitudes"]
        ):
            number, line = sizes[0]
            entry.magnitude, entry.magnitude_type = _number(line[6:10]), line[:5]
        for number, line in blocks["phases"]:  # noqa: B007  # The message below names the line.
            if clock := line[28:40].strip():  # An amplitude may have no time, and no pick has a date.
                delay_ns = (parse_time(f"1970-01-01 {clock}") - entry.time_ns + DAY_NS // 2) % DAY_NS - DAY_NS // 2
                entry.readings.append(Reading(("", line[:5].strip()), line[19:27].strip(), entry.time_ns + delay_ns))
    except ValueError as error:
        raise format_error(entry.path, number, line, "the ISF", error) from None
    return entry
