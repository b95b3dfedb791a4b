"""This module runs the learner over an archive of waveform files."""

from collections.abc import Callable

from detector.core.config.schema import Config
from detector.core.datatypes.timebase import LIMIT_NS
from detector.learning.learner import Learner
from detector.learning.learner_files import LearnerFiles
from detector.learning.recording import ArchiveRecording
from detector.learning.steps import run_to_end
from detector.search.search import Search
from detector.templates.attainable import check_enough_channels, usable_channels
from detector.templates.library import Library
from detector.waveforms.files.archive import Archive


def learn_from(
    config: Config,
    archive: Archive,
    files: LearnerFiles,
    user_library: Library | None,
    span_ns: tuple[int | None, int | None] = (None, None),
    on_share: Callable[[float], object] = lambda share: None,
) -> None:
    """Learn into `files` what a daemon would learn that had received the archive's data of this span, and no other.

    `on_share` is told each further share of the span that has been worked through.
    """
    channels, name = usable_channels(archive, config), archive.name
    search = Search(config, user_library) if user_library else None
    if search:
        channels, name = channels & set(search.library.channels), f"{name}, on the channels of {search.library.name}"
    check_enough_channels(channels, config, name, "learning")
    start_ns, end_ns = max(archive.start_ns, span_ns[0] or -LIMIT_NS), min(archive.end_ns, span_ns[1] or LIMIT_NS)
    learner = Learner(config, ArchiveRecording(archive.pieces), files, search, span_ns[0])
    done_ns = start_ns
    while (step := learner.due(end_ns)) is not None:
        run_to_end(learner.take(step))
        reached_ns = max(done_ns, learner.position_ns or done_ns)
        on_share((reached_ns - done_ns) / max(1, end_ns - start_ns))
        done_ns = reached_ns
