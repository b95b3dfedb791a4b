"""A catalogue file, of whichever format, as events."""

from pathlib import Path

from detector.errors import InputError
from detector.files import read_text
from detector.library.catalog_csv import read_csv
from detector.library.catalog_quakeml import read_quakeml
from detector.library.event import Event


def read_catalog(path: Path) -> list[Event]:
    text = read_text(path)
    placed = read_quakeml(path, text) if text.lstrip().startswith("<") else read_csv(path, text)
    seen: dict[str, str] = {}
    events = []
    for place, event in placed:
        if event.id in seen:
            raise InputError(f"{path}: {place}: the id {event.id!r} is already used at {seen[event.id]}")
        seen[event.id] = place
        events.append(event)
    if not events:
        raise InputError(f"{path}: the catalogue holds no event")
    return events
