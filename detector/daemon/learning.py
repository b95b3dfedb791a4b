"""The learner in the daemon: it works in the loop's spare time, and its templates join the search."""

import logging
import math
import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from detector.core.config.schema import Config
from detector.core.datatypes.spans import Coverage, Spans
from detector.core.datatypes.timebase import LIMIT_NS, NS, Grid, format_time
from detector.core.io.errors import InputError, RunError
from detector.daemon.announcer import Announcer
from detector.daemon.pipeline import Pipeline
from detector.daemon.searches.archive_look_back import look_back_in_archive
from detector.daemon.searches.horizon import pause_seconds
from detector.daemon.spool_and_archive import SpoolAndArchive
from detector.learning.discovery.index import STATE_FILE
from detector.learning.learner import Learner
from detector.learning.learner_files import (
    LearnerFiles,
    Unsuitable,
    check_templates_fit,
    open_learner_files,
    stored_templates,
    with_learnt,
)
from detector.learning.salvage import Learnt, read_learnt
from detector.learning.steps import Steps, aside
from detector.search.search import Search
from detector.templates.library import Library

log = logging.getLogger(__name__)

_STEP_SECONDS = 0.015
_LOOK_SECONDS = 1.0  # Between two looks for templates that were removed.
_GATHER_SECONDS = 10.0  # While the learner catches up, its templates join the search together.
_RETRY_SECONDS = 30.0
_VERIFY_SECONDS = 3600.0  # Between two readings of all learnt templates, while whole copies are in memory.
_MOST_ARCHIVE_HOPS = 2**17  # Of each lost stretch, so many are coded again from the archive. New data waits meanwhile.


@contextmanager
def learning_in(
    state: Path, pipeline: Pipeline, announcer: Announcer, archive: Sequence[Path], now: float
) -> Iterator["Learning"]:
    """The pipeline must have the search of the user's library, if there is one."""
    with closing(Learning(state, pipeline, announcer, archive, now)) as learning:
        yield learning


class Learning:
    """Whatever happens to the learner's files, the search goes on, with the learnt templates that are at hand."""

    def __init__(
        self, state: Path, pipeline: Pipeline, announcer: Announcer, archive: Sequence[Path], now: float
    ) -> None:
        self._state, self._pipeline, self._announcer = state, pipeline, announcer
        self._waveforms, self._has_archive = SpoolAndArchive(pipeline, archive), bool(archive)
        self._now, self._learnt, self._errors = now, 0, 0
        self._behind_seconds = 0.0
        self._looked_at = self._joined_at = self._failed_at = self._late_at = -math.inf
        self._due_since, self._verified_at = math.inf, now
        self._reopened: set[str] = set()  # Those of the fresh templates that have the spool searched again.
        self._work: Steps[None] | None = None
        self._archive_look_back: Steps[None] | None = None
        self._closer, self._known = ExitStack(), Learnt()
        self._files: LearnerFiles | None = None  # None while the files cannot be opened.
        self._learner: Learner | None = None  # None until the files have been opened again, after a failure.
        self._templates: list[Library] = []  # The learnt templates that are searched for.
        self._added: set[str] = set()  # The user's new templates, until the shelf has them down for a look back.
        self._unvisited = Spans()  # The times of the data that came while there was no learner.
        self.user_search, pipeline.on_new = pipeline.search, self._on_new
        try:
            files = self._open()
            self._templates, fresh = files.templates(), files.database.fresh()
            for source in files.database.sources():  # A kill may have come before the announcement.
                if source.id in fresh and not source.removed:
                    announcer.announce_template(source)
        except Unsuitable:
            raise
        except Exception as error:
            with suppress(InputError):  # The first error names the cause.
                self._templates = stored_templates(state)
            if not self.user_search and not self._templates:  # There is no search that could go on.
                raise
            self._pause(error)
        if (search := self.prepare(pipeline.config, self.user_search)) is not self.user_search:
            pipeline.use(search or pipeline.config, self._now)

    def close(self) -> None:
        self._known = self._files.learnt if self._files else self._known
        self._files = self._learner = self._archive_look_back = None
        self._closer.close()

    @property
    def provider(self) -> str:
        return learner.provider if (learner := self._learner) else ""

    def prepare(self, config: Config, user_search: Search | None) -> Search | None:
        """The search of the user's library and the learnt templates. Raises InputError."""
        if self._files:
            self._files.check_fits(config)
        check_templates_fit(self._templates, config)
        return _search_of(config, user_search, self._templates)

    def reloaded(self, user_search: Search | None, added: Collection[str]) -> None:
        """The pipeline has what `prepare` gave, and has reopened the spool for the `added` templates."""
        self.user_search, self._archive_look_back, self._work, self._looked_at = user_search, None, None, -math.inf
        self._reopened |= set(added)
        self._added |= set(added)
        if self._files and self._learner:
            try:
                self._begin(self._files)
            except Exception as error:
                self._learner = None
                self._pause(error)

    def step(self, now: float) -> bool:
        """Work for a moment, if there is work. A failure costs learning, and never the search."""
        self._now = now
        if now - self._failed_at < _RETRY_SECONDS:
            return False
        began, worked = time.perf_counter(), False
        try:
            while not worked or time.perf_counter() - began < _STEP_SECONDS:
                if work := self._work or self._next_work(now):
                    self._work = _advanced(work)
                    if not self._work and self._archive_look_back:  # A learner that is always busy must not starve it.
                        self._archive_look_back = _advanced(self._archive_look_back)
                elif self._archive_look_back:
                    self._archive_look_back = _advanced(self._archive_look_back)
                else:
                    break
                worked = True
        except Exception as error:  # Running out of memory is no more reason to stop searching than a full disk is.
            self._pause(error)
        self._pipeline.tally.spent("learn", time.perf_counter() - began)
        return worked

    def readings(self) -> dict[str, Any]:
        """For the metrics, from any thread."""
        counters, files = {"templates_learnt": self._learnt, "learning_errors": self._errors}, self._files
        gauges = {"learnt_templates": len(self._templates), "remembered_windows": files.index.count if files else 0}
        return counters | gauges | {"unlearnt_seconds": self._behind_seconds}

    def _pause(self, error: Exception) -> None:
        self._pipeline.store.check_in_place()  # The loss of the whole state folder ends the daemon.
        self._work = self._archive_look_back = None
        if not isinstance(error, OSError):  # The files may be damaged, so they will be opened and repaired again.
            self._learner = None
        self._errors, self._failed_at = self._errors + 1, self._now
        expected = isinstance(error, OSError | InputError | RunError)
        log.error("learning pauses for %g s: %s", _RETRY_SECONDS, error, exc_info=not expected)

    def _open(self) -> LearnerFiles:
        """Open the learner's files, which repairs them, and have the windows that they have lost coded again."""
        self.close()
        user_library = self.user_search.library if self.user_search else None
        files = self._closer.enter_context(
            open_learner_files(self._state, self._pipeline.config, user_library, known=self._known)
        )
        self._files, self._errors = files, self._errors + len(files.damage)
        learner = self._begin(files)
        for span in [*self._lost_times(files, learner), *self._unvisited]:
            learner.revisit(*span)
        self._unvisited, self._looked_at = Spans(), -math.inf
        return files

    def _begin(self, files: LearnerFiles) -> Learner:
        earliest_ns = None if self._has_archive else self._pipeline.store.earliest_ns
        self._learner = Learner(self._pipeline.config, self._waveforms, files, self.user_search, earliest_ns)
        if self._added and self._has_archive:
            self._pipeline.ledger.commit(lambda: files.database.set_fresh(sorted(self._added), fresh=True))
        self._added = set()
        return self._learner

    def _lost_times(self, files: LearnerFiles, learner: Learner) -> Spans:
        """The times whose codes are lost, as far as the spool or the archive may still have their waveforms."""
        index, grid, hop = files.index, Grid(self._pipeline.config.sampling_rate), self._pipeline.config.hop_samples
        lost = Spans((grid.time_ns(first * hop), grid.time_ns(stop * hop)) for first, stop in index.lost)
        position_ns = learner.position_ns
        counted_ns = -LIMIT_NS if index.counted_hop is None else grid.time_ns(index.counted_hop * hop)
        if position_ns is not None and counted_ns < position_ns:
            lost.add(grid.time_ns(index.hop(index.count - 1) * hop) if index.count else -LIMIT_NS, position_ns)
            if not files.damage and files.database.again is None:
                self._errors += 1
                log.error(
                    "%s: damaged index: it counted too few rows for the data up to %s; it has been repaired",
                    *(self._state / STATE_FILE, format_time(position_ns)),
                )
        at_hand, spooled = Spans(), self._pipeline.spool.received.times
        for start_ns, end_ns in lost:
            for span in spooled.within(start_ns, end_ns):
                at_hand.add(*span)
            if self._has_archive and start_ns > -LIMIT_NS:
                at_hand.add(start_ns, min(end_ns, start_ns + grid.time_ns(_MOST_ARCHIVE_HOPS * hop)))
        return at_hand

    def _recover(self) -> Steps[None]:
        """Open the files again, after a failure or because another program has changed them."""
        self._pipeline.store.check_in_place()
        self._learner, files, path = None, self._files, self._state / STATE_FILE
        if files and (loss := files.held.loss()):
            self._errors += 1
            log.error("%s while in use, so the learner opens its files again", loss)
        if files and not path.exists():
            with suppress(InputError, ValueError):  # The open file may be damaged too, or closed by an earlier failure.
                yield from files.index.widen([])  # This copies the open file to its name.
                self._errors += 1
                log.error("%s: has been deleted or moved while in use, and has been written again", path)
        self._open()

    def _verify(self) -> Steps[None]:
        """Damage to a stored template shows only when the template is read, which the learner does only once."""
        _, damage = yield from aside(partial(read_learnt, self._state))
        if damage:
            yield from self._recover()

    def _on_new(self, new: Coverage) -> None:
        if not self._learner:
            for span in new.times:
                self._unvisited.add(*span)
        elif (read_ns := self._learner.read_ns) is not None and new.begins_before(read_ns):
            self._late_at = self._now
            try:
                for span in new.within(-LIMIT_NS, read_ns).times:
                    self._learner.revisit(*span)
            except (InputError, RunError) as error:
                self._errors += 1
                log.error("late data will have no codes: %s", error)

    def _next_work(self, now: float) -> Steps[None] | None:
        files, learner = self._files, self._learner
        if not files or not learner or files.held.loss() or files.index.has_changed():
            return self._recover()
        if now - self._verified_at >= _VERIFY_SECONDS:
            self._verified_at = now
            return self._verify()
        step = self._due(learner, now)
        if now - self._looked_at >= _LOOK_SECONDS and (step is None or now - self._joined_at >= _GATHER_SECONDS):
            files.note()
            self._looked_at, fresh, templates = now, files.learnt.fresh, files.templates()
            if _names(templates) != _names(self._templates) or not self._reopened >= set(fresh):
                self._joined_at = now
                return self._join(templates, fresh)
            if fresh and not self._archive_look_back:
                self._archive_look_back = self._finish_look_back(files, fresh)
        return None if step is None else self._take(files, learner, step)

    def _due(self, learner: Learner, now: float) -> int | None:
        """It lets a backlog come in first, for up to `max_latency`."""
        pipeline, position_ns = self._pipeline, learner.position_ns
        settled_ns, first_ns = pipeline.settled_ns, pipeline.spool.next_ns(position_ns or -LIMIT_NS)
        latency, step = pipeline.config.latency_seconds, None if settled_ns is None else learner.due(settled_ns)
        if step is not None:
            self._behind_seconds = max((settled_ns or 0) - (first_ns or 0), 1) / NS
        elif self._looked_at > -math.inf:  # Else a new template has yet to join the search.
            self._behind_seconds = 0
        self._due_since = math.inf if step is None else min(self._due_since, now)
        return None if now - self._late_at < pause_seconds(latency) and now - self._due_since < latency else step

    def _take(self, files: LearnerFiles, learner: Learner, step: int) -> Steps[None]:
        if sources := (yield from learner.take(step)):
            files.note()
        for source in sources:
            self._learnt, self._looked_at = self._learnt + 1, -math.inf
            self._announcer.announce_template(source)

    def _join(self, templates: list[Library], fresh: list[str]) -> Steps[None]:
        """The live search goes on while its successor is prepared."""
        pipeline = self._pipeline
        if _names(templates) != _names(self._templates):
            search = yield from aside(partial(_search_of, pipeline.config, self.user_search, templates))
            pipeline.use(search or pipeline.config, self._now)
            if not set(_names(templates)) >= set(_names(self._templates)):
                self._archive_look_back = (
                    None  # Further templates do not interrupt it, but a removed one must find no more.
                )
            self._templates = templates
        if not self._reopened >= set(fresh):
            pipeline.reopen()
        self._reopened, self._looked_at = set(fresh), -math.inf

    def _finish_look_back(self, files: LearnerFiles, fresh: list[str]) -> Steps[None]:
        if self._has_archive and files.index.count:
            yield from look_back_in_archive(fresh, self._pipeline, self._waveforms, self._state)
        files.database.set_fresh(fresh, fresh=False)


def _names(templates: Sequence[Library]) -> list[str]:
    return [template.ids[0] for template in templates]


def _advanced(steps: Steps[None]) -> Steps[None] | None:
    """By one step. None once they are all taken."""
    return steps if next(steps, True) is None else None


def _search_of(config: Config, user_search: Search | None, learnt: Sequence[Library]) -> Search | None:
    library = with_learnt(user_search.library if user_search else None, learnt)
    return user_search if not library or (user_search and library is user_search.library) else Search(config, library)
