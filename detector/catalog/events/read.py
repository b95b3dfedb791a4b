"""This module reads events from catalogue files of any known format, from data centres, or from ObsPy's objects."""

import glob
import logging
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from detector.catalog.event import Event
from detector.catalog.events import hypoinverse, isc, listings, obspy_formats, origin_table, pick_table, sac_headers
from detector.catalog.events.entry import Entry, NotACatalog
from detector.catalog.events.join import joined
from detector.catalog.events.naming import named_events
from detector.catalog.events.plausible import drop_impossible_picks, drop_impossible_values
from detector.catalog.tables.table import MOST_BYTES, SEPARATORS, Table, refuse_too_many_lines
from detector.core.io.errors import InputError, some
from detector.core.io.files import decode_text, open_input, read_text
from detector.waveforms.data_centres.service import DataCentre
from detector.waveforms.files import sac

log = logging.getLogger(__name__)

_MOST_LISTED_LINES = 5_000_000


def files_of(paths: Iterable[Path | DataCentre]) -> list[Path]:
    """Return the files that the paths name, with folders and glob patterns expanded.

    Data centres are left out, and so are the hidden files of a folder or a pattern.
    """
    files: list[Path] = []
    for path in (path for path in paths if isinstance(path, Path)):
        for match in [path] if path.exists() else sorted(map(Path, glob.glob(str(path), recursive=True))) or [path]:
            inside = (match / name for name in sorted(glob.glob("**", root_dir=match, recursive=True)))
            files += filter(Path.is_file, inside) if match.is_dir() else [match]
    return list(dict.fromkeys(files))


def read_catalog(*paths: Path | DataCentre) -> list[Event]:
    """Return the events in these files, folders, patterns and data centres. Raise InputError if there are none.

    Origins and picks may be in different files. In a folder, files that are not catalogues are passed over.
    """
    name = some([str(path) for path in paths], 3)
    entries = [entry for service in paths if isinstance(service, DataCentre) for entry in _served(service)]
    headers, others = [], []
    for path in files_of(paths):
        start = _start(path)
        try:
            if sac.recognises(start):
                headers.append(path)
                continue
            if b"\0" * 8 in start and path not in paths:
                raise NotACatalog(path)  # Such a file holds waveforms, and may be too large to read here.
            found = _entries(path, _without_page(read_text(path, MOST_BYTES)))
        except NotACatalog:
            if path in paths:
                raise
            others.append(path.name)
            continue
        if not found and path in paths and len(paths) > 1:
            log.warning("%s: holds no event", path)
        drop_impossible_values(found)
        entries += found
    if others:
        log.warning("%s: passed over files that are no catalogue: %s", name, some(others))
    found = sac_headers.entries(headers)
    drop_impossible_values(found)
    hint = "; no SAC header has an origin time (o) or a pick (a, t0 to t9)" if headers else ""
    return _events(entries + found, name, hint)


def _served(service: DataCentre) -> list[Entry]:
    """Fetch a data centre's events as entries in time order. The services themselves list the newest first."""
    from detector.waveforms.data_centres.metadata import quakeml_of

    name, entries = Path(service.address.rpartition("://")[2]), list[Entry]()
    for content in quakeml_of(service):
        entries += _entries(name, decode_text(content, name))
    drop_impossible_values(entries)
    return sorted(entries, key=lambda entry: entry.start_ns)


def events_of(catalog: Iterable[Any], name: str) -> list[Event]:
    """Convert ObsPy's events, with the checks and the ids that reading them from a file would give."""
    entries = obspy_formats.entries(Path(name), catalog, has_ids=None)
    drop_impossible_values(entries)
    return _events(entries, name)


def _events(entries: list[Entry], name: str, hint: str = "") -> list[Event]:
    """Join the entries, remove impossible picks, and return the events. `hint` ends the error if there are none."""
    entries = joined(entries, name)
    drop_impossible_picks(entries, name)
    if not entries:
        raise InputError(f"{name}: the catalogue holds no event{hint}")
    return named_events(entries)


def _start(path: Path) -> bytes:
    """Return the first bytes of a file, to tell its format. Return none for a pipe, which can be read only once."""
    if not path.is_file():
        return b""
    with open_input(path) as file:
        return file.read(sac.HEADER_BYTES)


def _without_page(text: str) -> str:
    """Return the listing inside a data centre's web page, with its line numbers kept. Return other text unchanged."""
    start = re.search("(?i)<pre>", text[:50_000])
    if not start or not text.lstrip().startswith("<") or re.search(r"<(\w+:)?(quakeml|seiscomp)", text[: start.end()]):
        return text
    listing = text[start.end() : max(text.rfind("</pre>"), text.rfind("</PRE>"), 0) or None]
    return "\n" * text.count("\n", 0, start.end()) + re.sub(r"</?[A-Za-z][^<>\n]*>", "", listing)


def _entries(path: Path, text: str) -> list[Entry]:
    """Recognise the format of a file's text and return its entries. Raise NotACatalog if no format fits."""
    if text.lstrip().startswith("<"):
        return obspy_formats.entries(path, obspy_formats.xml_catalog(path, text), has_ids=True)
    if (found := isc.entries(path, text)) is not None:
        return found
    if table := Table.find(path, text, _is_header, SEPARATORS):
        return _table_entries(table)
    refuse_too_many_lines(path, text, _MOST_LISTED_LINES)
    for reader in (listings.entries, hypoinverse.entries):
        if (found := reader(path, text)) is not None:
            return found
    if path.is_file() and (catalog := obspy_formats.other_catalog(path, text)):
        return obspy_formats.entries(path, catalog, has_ids=False)
    # Spaces are tried last, because bulletins have such lines too.
    if table := Table.find(path, text, _is_header, " "):
        return _table_entries(table)
    said = f"its first line is {text[:80].partition(chr(10))[0]!r}" if text.strip() else "it is empty"
    raise NotACatalog(f"{path}: not a catalogue of any known format, nor a table with a 'time' column; {said}")


def _is_header(names: list[str]) -> bool:
    return origin_table.is_header(names) or pick_table.is_header(names)


def _table_entries(table: Table) -> list[Entry]:
    picks = pick_table.entries(table)
    return origin_table.entries(table) if picks is None else picks
