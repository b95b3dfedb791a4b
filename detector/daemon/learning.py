"""This module runs the learner in the main loop's spare time, and adds the learnt templates to the search.

A learnt template is *fresh* until its *look back*, the search of earlier data for that template, is finished.
"""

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
    UnsuitableFolder,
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
_LOOK_SECONDS = 1.0  # The database is checked this often for templates that were added or removed.
_GATHER_SECONDS = 10.0  # While the learner catches up, its templates join the search together.
_RETRY_SECONDS = 30.0
_VERIFY_SECONDS = 3600.0  # All stored templates are read this often, to find damage while intact copies are in memory.
# At most this many hops of each lost stretch are encoded again from the archive, because new data waits meanwhile.
_MOST_ARCHIVE_HOPS = 2**17


@contextmanager
def learning_in(
    state: Path, pipeline: Pipeline, announcer: Announcer, archive: Sequence[Path], now: float
) -> Iterator["Learning"]:
    """Open the learner's files in the state folder, and provide a `Learning` that is closed at the end.

    The pipeline must already have the search of the user's library, if there is such a library.
    """
    with closing(Learning(state, pipeline, announcer, archive, now)) as learning:
        yield learning


class Learning:
    """This class drives the daemon's learner, and keeps the pipeline's search up to date with the learnt templates.

    Whatever happens to the learner's files, the search goes on with the learnt templates that are in memory.
    """

    def __init__(
        self, state: Path, pipeline: Pipeline, announcer: Announcer, archive: Sequence[Path], now: float
    ) -> None:
        self._state, self._pipeline, self._announcer = state, pipeline, announcer
        self._waveforms, self._has_archive = SpoolAndArchive(pipeline, archive), bool(archive)
        self._now, self._learnt, self._errors = now, 0, 0
        self._behind_seconds = 0.0
        self._looked_at = self._joined_at = self._failed_at = self._late_at = -math.inf
        self._due_since, self._verified_at = math.inf, now
        # The spool has already been reopened for the look back of these fresh templates.
        self._reopened: set[str] = set()
        self._work: Steps[None] | None = None
        self._archive_look_back: Steps[None] | None = None
        self._closer, self._known = ExitStack(), Learnt()
        self._files: LearnerFiles | None = None  # This is None while the files cannot be opened.
        self._learner: Learner | None = None  # After a failure, this is None until the files are open again.
        self._templates: list[Library] = []  # These learnt templates are being searched for.
        self._added: set[str] = set()  # The user's new templates wait here until the database has marked them as fresh.
        self._unvisited = Spans()  # Data came for these times while there was no learner.
        self.user_search, pipeline.on_new = pipeline.search, self._on_new
        try:
            files = self._open()
            self._templates, fresh = files.templates(), files.database.fresh()
            for source in files.database.sources():  # A kill may have come before the announcement.
                if source.id in fresh and not source.removed:
                    announcer.announce_template(source)
        except UnsuitableFolder:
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
        """Return the ONNX Runtime provider on which the learner's encoder runs, or "" while there is no learner."""
        return learner.provider if (learner := self._learner) else ""

    def prepare(self, config: Config, user_search: Search | None) -> Search | None:
        """Return a search for both the user's templates and the learnt templates, or None if there are none.

        Raises InputError if the learner's files or templates do not fit the configuration.
        """
        if self._files:
            self._files.check_fits(config)
        check_templates_fit(self._templates, config)
        return _search_of(config, user_search, self._templates)

    def reloaded(self, user_search: Search | None, added: Collection[str]) -> None:
        """Restart the learner after a reload, in which the user's library has gained the `added` templates.

        The pipeline must already use the search that `prepare` returned, and must have marked the spool's data for
        another search.
        """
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
        """Learn templates or search earlier data for new ones, for a moment, and return whether there was work.

        A failure pauses learning, and never stops the search. `now` is in monotonic seconds.
        """
        self._now = now
        if now - self._failed_at < _RETRY_SECONDS:
            return False
        began, worked = time.perf_counter(), False
        try:
            while not worked or time.perf_counter() - began < _STEP_SECONDS:
                if work := self._work or self._next_work(now):
                    self._work = _advanced(work)
                    if not self._work and self._archive_look_back:  # A busy learner must not starve the look back.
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
        """Return the values of the learning metrics. Any thread may call this."""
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
        """Open and repair the learner's files, and have the data windows whose codes were lost encoded again."""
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
        """Return the times whose codes are lost, as far as the spool or the archive may still have the waveforms."""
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
        """Open the learner's files again, after a failure or because another program has changed the files."""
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
        """Read all stored templates, and repair the learner's files if a template is damaged.

        Damage shows only when a template is read, and the learner reads each template only once.
        """
        _, damage = yield from aside(partial(read_learnt, self._state))
        if damage:
            yield from self._recover()

    def _on_new(self, new: Coverage) -> None:
        """Have the learner read those times again for which data has come after the learner had passed."""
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
        """Return the most urgent piece of work as a generator of short steps, or None if there is no work."""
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
        """Return the number of the stretch of data that the learner should read now, or None.

        While a backlog of late data is arriving, the learner waits for up to `max_latency`.
        """
        pipeline, position_ns = self._pipeline, learner.position_ns
        settled_ns, first_ns = pipeline.settled_ns, pipeline.spool.next_ns(position_ns or -LIMIT_NS)
        latency, step = pipeline.config.latency_seconds, None if settled_ns is None else learner.due(settled_ns)
        if step is not None:
            self._behind_seconds = max((settled_ns or 0) - (first_ns or 0), 1) / NS
        elif self._looked_at > -math.inf:  # Otherwise a new template has yet to join the search.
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
        """Switch the pipeline to a search with these learnt templates.

        The spool's data is marked for another search on behalf of the `fresh` templates, which have yet to be searched
        for in earlier data. The live search goes on while the new search is prepared in another thread.
        """
        pipeline = self._pipeline
        if _names(templates) != _names(self._templates):
            search = yield from aside(partial(_search_of, pipeline.config, self.user_search, templates))
            pipeline.use(search or pipeline.config, self._now)
            if not set(_names(templates)) >= set(_names(self._templates)):
                self._archive_look_back = (
                    None  # Added templates let the look back go on, but a removed template must find no more.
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
    """Advance the generator to its next yield, and return the generator, or None if the generator has finished."""
    return steps if next(steps, True) is None else None


def _search_of(config: Config, user_search: Search | None, learnt: Sequence[Library]) -> Search | None:
    library = with_learnt(user_search.library if user_search else None, learnt)
    return user_search if not library or (user_search and library is user_search.library) else Search(config, library)
