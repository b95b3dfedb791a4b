"""Catalogues: each format's reader gives entries, which are joined, checked and named as events."""

from detector.catalog.events.read import events_of, files_of, read_catalog

__all__ = ["events_of", "files_of", "read_catalog"]
