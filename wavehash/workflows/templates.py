"""This module cuts templates from a catalogue's events, for a new library or for an existing one."""

import logging
from collections.abc import Callable, Sequence

from detector.catalog.event import Event
from detector.catalog.stations import Stations
from detector.core.config.schema import Config
from detector.hashing.encoder import Encoder
from detector.templates import edit
from detector.templates.build import NothingCut, build_library
from detector.templates.library import Library
from detector.templates.quality import flaws
from detector.waveforms.files.archive import Archive
from wavehash.workflows.progress import progress_bar

log = logging.getLogger("detector.api")


def cut_templates(
    config: Config,
    events: Sequence[Event],
    catalog_name: str,
    archive: Archive,
    stations: Stations | None,
    encoder: Encoder,
) -> Library:
    """Return a library with a template for each event that the archive covers, and warn of flawed templates."""
    with progress_bar("cutting", len(events), unit=" events", delay=2) as bar:
        library = build_library(config, events, catalog_name, archive, encoder, bar.update, stations)
    for text in flaws(library):
        log.warning("%s: %s", catalog_name, text)
    return library


def add_events(
    config: Config,
    library: Library,
    events: Sequence[Event],
    catalog_name: str,
    open_inputs: Callable[[], tuple[Archive, Stations | None]],
) -> Library:
    """Return the library with templates for the events that it lacks, or the library itself if nothing is added.

    `open_inputs` gives the waveforms and the stations, and is called only if the catalogue has new events.
    """
    library.check_conditioning(config)
    if not (new := edit.new_events(library, events, catalog_name)):
        return library
    encoder = Encoder(library.encoder, f"{library.name}: its encoder", config.device)
    try:
        return edit.joined(library, cut_templates(config, new, catalog_name, *open_inputs(), encoder))
    except NothingCut as error:
        if len(new) == len(events):
            raise
        log.warning("%s", error)  # These are the events that were left out the last time too.
        return library
