"""This module searches an archive for the times that a daemon has missed, and adds the detections to its state."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from detector.core.config.schema import Config
from detector.core.datatypes.spans import Coverage
from detector.daemon.searches import backfill
from detector.daemon.searches.sweep import margin_ns
from detector.daemon.state.store import is_in_use, open_store
from detector.search.search import Search
from detector.templates.library import Library
from detector.waveforms.data_centres.service import DataCentre, OpenSpan
from detector.waveforms.files.archive import Archive
from wavehash.workflows.progress import advance, share_bar


class BackfillResult(NamedTuple):
    """This class holds the counts of a backfill, the holes before and after it, and the archive that was searched."""

    counts: backfill.BackfillCounts
    holes_before: Coverage
    holes_after: Coverage
    archive: Archive


def search_holes(
    config: Config,
    state: Path,
    read_library: Callable[[], Library | None],
    sources: Sequence[Path | DataCentre],
    span_ns: OpenSpan,
) -> BackfillResult | Literal["no templates", "no holes"]:
    """Search the state folder's holes within `span_ns`, and return the result, or why there was nothing to search.

    `read_library` gives the user's templates, if there are any, and is called once the state folder has opened.
    """
    with open_store(state, as_guest=True) as store:
        if not (library := backfill.daemons_library(state, config, read_library())):
            return "no templates"
        search, running = Search(config, library), is_in_use(state)
        if not (holes := backfill.wanted(store, search, *span_ns, running=running)):
            return "no holes"
        (start_ns, end_ns), margin = holes.bounds, 2 * margin_ns(search)
        archive = Archive(sources, config, (start_ns - margin, end_ns + margin))
        with share_bar("backfill") as bar:
            counts = backfill.backfill(store, state, search, holes, archive, advance(bar))
        return BackfillResult(counts, holes, holes - store.searched.touching(holes.channels, start_ns, end_ns), archive)
