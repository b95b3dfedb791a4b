"""This module reads stored detections, and opens the recordings in which they were found.

Importing it is quick, because `wavehash export` needs neither a library nor waveforms for most formats.
"""

import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from detector.core.config.schema import Config
    from detector.core.datatypes.detection import Detection
    from detector.templates.library import Library
    from detector.waveforms.data_centres.service import DataCentre, Scope
    from detector.waveforms.files.archive import Archive
    from detector.waveforms.files.traces import Traces


class SearchedData(NamedTuple):
    """This class holds the recordings that were searched, with the library and the configuration of that search."""

    config: "Config"
    library: "Library"
    archive: "Archive"


def open_searched_data(
    config: "Config | None", library: "Library", sources: "Sequence[Path | Traces | DataCentre]"
) -> SearchedData:
    """Open the recordings with the user's configuration, or else with the filter and the rate of the library."""
    from detector.waveforms.files.archive import Archive

    library.check_conditioning(config := config or library.conditioning.config())
    return SearchedData(config, library, Archive(sources, config))


def read_detections(path: Path) -> Iterator["Detection"]:
    """Read the detections of a daemon's state folder, in time order, or of a replay's file, in the file's order."""
    from detector.analysis.export.detection_files import read_jsonl
    from detector.daemon.state.store import read_store

    return read_store(path) if os.path.isdir(path) else read_jsonl(path)


def detection_files(path: Path | None) -> list[Path]:
    """Return the files of a state folder, or the one file of a replay, so that no output overwrites them."""
    from detector.daemon.state.store import state_files

    if not path:
        return []
    return state_files(path) if os.path.isdir(path) else [path]


def scope_of_detections(detections: Iterable["Detection"]) -> "Scope":
    """Return the channels and the times that a data centre must be asked for to get the detections' waveforms."""
    from detector.templates.scopes import scope_around

    times_ns, channels = [], set[str]()
    for found in detections:
        times_ns.append(found.time_ns)
        channels.update(trace.channel for trace in found.traces)
    return scope_around(times_ns, channels)


def widened_scope(scope: "Scope", library: "Library", times_ns: Sequence[int] = ()) -> "Scope":
    """Return a request to a data centre that also covers the library's channels and the given times."""
    from detector.templates.scopes import scope_around

    return scope_around([*scope.moments_ns, *times_ns], [*scope.channels, *library.channels])
