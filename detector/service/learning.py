"""The learner in the daemon: it works in the loop's spare time, and its templates join the search."""

import logging
import math
import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from detector.config.schema import Config
from detector.datatypes.spans import Coverage
from detector.datatypes.timebase import LIMIT_NS, NS
from detector.engine.search import Search
from detector.io.errors import InputError, RunError
from detector.learning.learner import Learner
from detector.learning.memory import Memory, open_memory, with_learnt
from detector.learning.steps import Steps, aside
from detector.library.library import Library
from detector.service.announcer import Announcer
from detector.service.pipeline import Pipeline
from detector.service.searches.far_back import look_far_back
from detector.service.searches.horizon import pause_seconds
from detector.service.waveforms import Waveforms

log = logging.getLogger(__name__)

_STEP_SECONDS = 0.015
_LOOK_SECONDS = 1.0  # Between two looks for templates that were removed.
_GATHER_SECONDS = 10.0  # While the learner catches up, its templates join the search together.
_RETRY_SECONDS = 30.0


@contextmanager
def learning_in(
    state: Path, pipeline: Pipeline, announcer: Announcer, archive: Sequence[Path], now: float
) -> Iterator["Learning"]:
    """The pipeline must have the search of the user's library, if there is one."""
    with open_memory(state, pipeline.config, pipeline.search.library if pipeline.search else None) as memory:
        yield Learning(memory, state, pipeline, announcer, archive, now)


class Learning:
    def __init__(
        self, memory: Memory, state: Path, pipeline: Pipeline, announcer: Announcer, archive: Sequence[Path], now: float
    ) -> None:
        self._memory, self._state, self._pipeline, self._announcer = memory, state, pipeline, announcer
        self._waveforms, self._has_archive = Waveforms(pipeline, archive), bool(archive)
        self._now, self._learnt, self._errors = now, 0, 0
        self._behind_seconds = 0.0
        self._looked_at = self._joined_at = self._failed_at = self._late_at = -math.inf
        self._due_since = math.inf
        self._reopened: set[str] = set()  # Those of the fresh templates that have the spool searched again.
        self._work: Steps[None] | None = None
        self._far_back: Steps[None] | None = None
        own, pipeline.on_new = pipeline.search, self._on_new
        if (search := self.prepare(pipeline.config, own)) is not own:
            pipeline.use(search or pipeline.config, self._now)
        self.reloaded(own, ())
        for source in memory.shelf.sources():  # A kill may have come before the announcement.
            if source.id in memory.shelf.fresh() and not source.removed:
                announcer.announce_template(source)

    @property
    def provider(self) -> str:
        return self._learner.provider

    def prepare(self, config: Config, own: Search | None) -> Search | None:
        """The search of the user's library and the learnt templates. Raises InputError."""
        self._memory.check_fits(config)
        return _search_of(config, own, self._memory.templates())

    def reloaded(self, own: Search | None, added: Collection[str]) -> None:
        """The pipeline has what `prepare` gave, and has reopened the spool for the `added` templates."""
        self.own, self._far_back, self._work = own, None, None
        earliest_ns = None if self._has_archive else self._pipeline.store.earliest_ns
        self._learner = Learner(self._pipeline.config, self._waveforms, self._memory, own, earliest_ns)
        self._searched = self._active()
        self._reopened |= set(added)
        if added and self._has_archive:
            self._pipeline.ledger.commit(lambda: self._memory.shelf.set_fresh(sorted(added), fresh=True))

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
                elif self._far_back:  # It may take long, so it has only the time that the learner leaves.
                    self._far_back = _advanced(self._far_back)
                else:
                    break
                worked = True
        except Exception as error:  # Running out of memory is no more reason to stop searching than a full disk is.
            self._work = self._far_back = None
            self._errors, self._failed_at = self._errors + 1, now
            expected = isinstance(error, OSError | InputError | RunError)
            log.error("learning pauses for %g s: %s", _RETRY_SECONDS, error, exc_info=not expected)
        self._pipeline.tally.spent("learn", time.perf_counter() - began)
        return worked

    def readings(self) -> dict[str, Any]:
        """For the metrics, from any thread."""
        counters = {"templates_learnt": self._learnt, "learning_errors": self._errors}
        gauges = {"learnt_templates": len(self._searched), "remembered_windows": self._memory.index.count}
        return counters | gauges | {"unlearnt_seconds": self._behind_seconds}

    def _active(self) -> list[str]:
        return [source.id for source in self._memory.shelf.sources() if not source.removed]

    def _on_new(self, new: Coverage) -> None:
        if (read_ns := self._learner.read_ns) is not None and new.begins_before(read_ns):
            self._late_at = self._now
            try:
                for span in new.within(-LIMIT_NS, read_ns).times:
                    self._learner.revisit(*span)
            except (InputError, RunError) as error:
                self._errors += 1
                log.error("late data will have no codes: %s", error)

    def _next_work(self, now: float) -> Steps[None] | None:
        step, shelf = self._due(now), self._memory.shelf
        if now - self._looked_at >= _LOOK_SECONDS and (step is None or now - self._joined_at >= _GATHER_SECONDS):
            self._looked_at, fresh = now, shelf.fresh()
            if self._active() != self._searched or not self._reopened >= set(fresh):
                self._joined_at = now
                return self._join(fresh)
            if fresh and not self._far_back:
                self._far_back = self._finish_look_back(fresh)
        return None if step is None else self._take(step)

    def _due(self, now: float) -> int | None:
        """It lets a backlog come in first, for up to `max_latency`."""
        pipeline, position_ns = self._pipeline, self._learner.position_ns
        settled_ns, first_ns = pipeline.settled_ns, pipeline.spool.next_ns(position_ns or -LIMIT_NS)
        latency, step = pipeline.config.latency_seconds, None if settled_ns is None else self._learner.due(settled_ns)
        if step is not None:
            self._behind_seconds = max((settled_ns or 0) - (first_ns or 0), 1) / NS
        elif self._looked_at > -math.inf:  # Else a new template has yet to join the search.
            self._behind_seconds = 0
        self._due_since = math.inf if step is None else min(self._due_since, now)
        return None if now - self._late_at < pause_seconds(latency) and now - self._due_since < latency else step

    def _take(self, step: int) -> Steps[None]:
        for source in (yield from self._learner.take(step)):
            self._learnt, self._looked_at = self._learnt + 1, -math.inf
            self._announcer.announce_template(source)

    def _join(self, fresh: list[str]) -> Steps[None]:
        """The live search goes on while its successor is prepared."""
        pipeline, names, templates = self._pipeline, self._active(), []
        for name in names:
            templates.append(self._memory.template(name))
            yield
        if names != self._searched:
            search = yield from aside(partial(_search_of, pipeline.config, self.own, templates))
            pipeline.use(search or pipeline.config, self._now)
            self._far_back = None
        if not self._reopened >= set(fresh):
            pipeline.reopen()
        self._searched, self._reopened, self._looked_at = names, set(fresh), -math.inf

    def _finish_look_back(self, fresh: list[str]) -> Steps[None]:
        if self._has_archive and self._memory.index.count:
            yield from look_far_back(fresh, self._pipeline, self._waveforms, self._state)
        self._memory.shelf.set_fresh(fresh, fresh=False)


def _advanced(steps: Steps[None]) -> Steps[None] | None:
    """By one step. None once they are all taken."""
    return steps if next(steps, True) is None else None


def _search_of(config: Config, own: Search | None, learnt: Sequence[Library]) -> Search | None:
    library = with_learnt(own.library if own else None, learnt)
    return own if not library or (own and library is own.library) else Search(config, library)
