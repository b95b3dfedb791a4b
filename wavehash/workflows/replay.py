"""This module searches recordings for a library's templates, after learning more templates if that is wanted."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from detector.analysis.repeats.polarity import PolarityWatch
from detector.core.config.schema import Config
from detector.core.datatypes.detection import Detection
from detector.core.io.errors import RunError
from detector.search.detector import context_ns
from detector.templates.library import Library
from detector.waveforms.data_centres.service import DataCentre, OpenSpan
from detector.waveforms.files.archive import Archive
from detector.waveforms.files.traces import Traces
from wavehash.workflows.progress import advance, progress_bar, share_bar

if TYPE_CHECKING:
    from detector.search.replay.replay import Replay
    from detector.search.replay.sharded import ShardedReplay


def learn_templates(
    config: Config, library: Library | None, archive: Archive, span_ns: OpenSpan, state: Path | None = None
) -> tuple[Library | None, int]:
    """Learn templates from the archive, and return the user's library joined with them, and how many are new.

    The learnt templates are kept in the folder `state`, if one is given, and those that it already holds are used too.
    """
    # A replay that does not learn should not wait for these imports.
    from detector.learning.learner_files import open_learner_files, with_learnt
    from detector.learning.offline import learn_from

    with ExitStack() as stack:
        folder = state or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="wavehash-")))
        files = stack.enter_context(open_learner_files(folder, config, library, durable=bool(state)))
        known = files.database.count
        with share_bar("learning") as bar:
            try:
                learn_from(config, archive, files, library, span_ns, advance(bar))
            except OSError as error:
                raise RunError(f"{folder}: cannot store the codes: {error.strerror}") from None
        return with_learnt(library, files.templates()), files.database.count - known


def archive_to_search(
    config: Config, library: Library, sources: Sequence[Path | Traces | DataCentre], span_ns: OpenSpan
) -> Archive:
    """Open the recordings of a time span, with the margins on which the detections at its two ends depend."""
    (start_ns, end_ns), margin_ns = span_ns, context_ns(config, library)
    return Archive(sources, config, (start_ns and start_ns - margin_ns, end_ns and end_ns + margin_ns))


@contextmanager
def running(replay: "Replay | ShardedReplay", bar_delay: float = 0) -> Iterator[Iterator[Detection]]:
    """Give a replay's detections as they are found, and warn of channels whose polarity seems reversed.

    The progress bar appears after `bar_delay` seconds.
    """
    with progress_bar("replay", replay.size_bytes, unit="B", unit_scale=True, delay=bar_delay) as bar:
        yield PolarityWatch().watching(replay.run(bar.update))
