"""This package reads catalogues of events in many formats.

Each format's reader gives *entries*, which are what one file says of one event. The entries are then joined, checked,
and turned into events with unique ids.
"""

from detector.catalog.events.read import events_of, files_of, read_catalog

__all__ = ["events_of", "files_of", "read_catalog"]
