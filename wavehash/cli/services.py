"""This module works out from a command's other arguments which channels and times to ask a data centre for."""

import argparse
import os
from functools import partial
from pathlib import Path
from typing import TypeGuard

from detector.catalog.stations import read_stations
from detector.templates.scopes import chosen_stations, scope_of_events, scoped
from detector.templates.storage import load_library
from detector.waveforms.data_centres.service import DataCentre, Scope
from detector.waveforms.files.archive import Archive
from wavehash.cli.options import catalog_of, config_of
from wavehash.workflows.detections import read_detections, scope_of_detections, widened_scope


def give_scopes(args: argparse.Namespace) -> None:
    """Tell each data centre in the arguments which channels and times to use where the user's query names none.

    Those channels and times are worked out only when the data centre is first asked for something.
    """
    for name, scope in (("data", _of_data), ("catalog", _of_catalog)):
        if sources := getattr(args, name, None):
            setattr(args, name, [scoped(source, partial(scope, args)) for source in sources])
    if getattr(args, "stations", None):
        args.stations = scoped(args.stations, partial(_of_stations, args))


def _of_catalog(args: argparse.Namespace) -> Scope:
    """Return the time span in which to request events: that of --data, if --data names exactly one data centre."""
    spans = [source.span_ns for source in getattr(args, "data", None) or () if isinstance(source, DataCentre)]
    return Scope(span_ns=spans[0]) if len(spans) == 1 else Scope()


def _of_data(args: argparse.Namespace) -> Scope:
    """Return the channels and times of the waveforms to request, from the catalogue or detections and the library."""
    given, scope = vars(args), Scope()
    if given.get("catalog"):
        stations = given.get("stations")
        listed = chosen_stations(stations) if isinstance(stations, DataCentre) else None
        scope = scope_of_events(catalog_of(args)[0], read_stations(stations) if _is_kept(stations) else listed)
    elif _is_kept(path := given.get("detections")):
        scope = scope_of_detections(read_detections(path))
    if _is_kept(path := given.get("templates") or given.get("library")):
        library = load_library(path)
        # Only `templates plot` wants the templates' own time. The time to search is for the user to say.
        own_ns = library.event_ns.tolist() if given.get("library") else []
        scope = widened_scope(scope, library, own_ns)
    # The data is needed for the whole time of an index, which the events' times do not tell.
    return scope._replace(span_ns=(None, None)) if given.get("index") else scope


def _of_stations(args: argparse.Namespace) -> Scope:
    """Return the channels and times of the stations to request: those of the data, or else of the other inputs."""
    if not getattr(args, "data", None):
        return _of_data(args)
    archive = Archive(args.data, config_of(args) if getattr(args, "config", None) else None)
    return Scope(tuple(archive.channels), (archive.start_ns, archive.end_ns))


def _is_kept(path: object) -> TypeGuard[Path]:
    """Tell whether a path can be read twice. A pipe cannot, and must be left for the command itself to read."""
    return isinstance(path, Path) and (os.path.isfile(path) or os.path.isdir(path))
