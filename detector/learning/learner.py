"""This module holds the learner, which reads continuous waveforms and makes templates of the sources that repeat."""

import logging
from functools import partial
from statistics import NormalDist

import numpy as np

from detector.core.compute.workers import Workers
from detector.core.config.schema import WINDOW_SAMPLES, Config
from detector.core.datatypes.arrays import F32, I64, U64
from detector.core.datatypes.timebase import LIMIT_NS, Grid
from detector.hashing.background import Background
from detector.hashing.encoder import Encoder
from detector.hashing.nearest import NearestWindows, Neighbours
from detector.hashing.pairs import NO_CODE
from detector.learning import rejection
from detector.learning.database import LearntSource, StepResult
from detector.learning.discovery.candidates import APART_SAMPLES
from detector.learning.discovery.growing import GrowingIndex
from detector.learning.discovery.index import stored_codes
from detector.learning.discovery.stretches import READ, CandidateCuts
from detector.learning.family import NOISE_SAMPLES, Family, gather, rise_deviation, template_of
from detector.learning.learner_files import LearnerFiles
from detector.learning.recording import Reader, Recording, stacked
from detector.learning.steps import Steps, aside
from detector.search.search import Search

log = logging.getLogger(__name__)

_STEP_SAMPLES = 4096
_PARTNERS = 8  # A window is correlated with at most so many of its nearest earlier windows.
_BACKGROUND_ROWS, _PRIOR_WINDOWS = 1024, 2  # Usual distances come from the latest windows and a few random codes.
_CHANCE = 0.05  # This share of the windows of pure noise have a neighbour near enough to be correlated.
# A clear onset is a rise of energy by so many standard deviations of the rises in noise. A template needs a clear
# onset, and a window that has one is correlated with its nearest windows however far their codes lie.
_CLEAR_RISE = 4.0


class Learner:
    """The learner works through a recording in *steps* of a few hops, which lie on a fixed grid.

    A step stores the codes of its windows, correlates each window with the earlier ones whose codes are nearest, and
    makes a template of each new source that it finds.

    A step reads no sample later than its span, asks no clock, and is stored whole or not at all. So the same data gives
    the same templates, however the data comes in and wherever the process is killed.
    """

    def __init__(
        self,
        config: Config,
        recording: Recording,
        files: LearnerFiles,
        search: Search | None,
        earliest_ns: int | None = None,
    ) -> None:
        """Prepare to learn from the recording, from `earliest_ns` on, and to store the results in `files`.

        `search` is made from the user's library, if there is one. Only that library's channels are then used, and an
        event that the library detects is not learnt.
        """
        self._config, self._files, self._search = config, files, search
        self._reader = Reader(recording, config, search.library.channels if search else None, earliest_ns or -LIMIT_NS)
        self._grid = Grid(config.sampling_rate)
        self._hop, self._hops = config.hop_samples, _STEP_SAMPLES // config.hop_samples
        self._encoder = Encoder(files.index.encoder, "the code index's encoder", config.device)
        self._workers, self._position = Workers(1), files.database.position
        self._begun = None if self._position is None else self._position - 1
        self._taking: int | None = None
        self._outdated = False  # This is set when late data arrives for the step under way.

    @property
    def provider(self) -> str:
        """Return the name of the ONNX Runtime provider, CPU or CUDA, on which the encoder runs."""
        return self._encoder.provider

    @property
    def position_ns(self) -> int | None:
        """Return the time before which every window has been worked on, or None before the first step."""
        return None if self._position is None else self._grid.time_ns(self._position * self._hops * self._hop)

    @property
    def read_ns(self) -> int | None:
        """Return the time up to which data has been read. Earlier data that arrives now counts as late."""
        return None if self._begun is None else self._reader.span_ns(*self._span(self._begun))[1]

    def due(self, horizon_ns: int) -> int | None:
        """Return the number of the next step, a few hops of data, or None if the step needs data after `horizon_ns`."""
        if (step := self._files.database.again) is not None:
            return step
        if (next_ns := self._reader.next_ns(self.position_ns or -LIMIT_NS)) is None:
            return None
        step = self._step_at(next_ns) if self._position is None else max(self._position, self._step_at(next_ns))
        return step if self._reader.span_ns(*self._span(step))[1] <= horizon_ns else None

    def revisit(self, start_ns: int, end_ns: int) -> None:
        """Mark the hops that were worked on without this span's data, which has come late, to be worked on again."""
        window_ns = self._grid.time_ns(WINDOW_SAMPLES)
        if self._begun is not None:
            stop = min(self._begun, self._step_at(end_ns + window_ns)) + 1
            if steps := range(self._step_at(start_ns - window_ns), stop):
                self._files.database.take_again(steps)
                self._outdated |= self._taking in steps

    def take(self, step: int) -> Steps[list[LearntSource]]:
        """Work through one step, a few hops of data, store the results, and return the sources that were learnt.

        OSError or RunError is raised if the results cannot be stored, and the step may then be taken again.
        """
        (first, stop), index, database = self._span(step), self._files.index, self._files.database
        self._begun, self._taking, self._outdated = step if self._begun is None else max(self._begun, step), step, False
        traces = yield from self._reader.traces(first, stop)
        if not set(traces) <= set(index.channels):
            yield from index.widen(list(traces))
        samples = stacked(traces, index.channels, stop - first)
        cuts = np.lib.stride_tricks.sliding_window_view(samples, len(READ), axis=1)[:, :: self._hop].swapaxes(0, 1)
        codes = stored_codes(cuts[..., -READ.start :][..., :WINDOW_SAMPLES], self._encoder, self._workers)
        index.put(step * self._hops, codes)
        yield
        outcome = StepResult(step)
        if self._can_learn_more(outcome):
            for later, other in database.postponed(step):
                cut = yield from self._reader.cut(index.channels, later + READ.start, later + READ.stop)
                yield from self._examine(outcome, later, cut, [other])
            for window, others in (yield from self._candidates(step, codes, cuts)).items():
                yield from self._examine(outcome, (step * self._hops + window) * self._hop, cuts[window], others)
        if self._outdated:
            return []
        database.store(outcome)
        self._position = database.position
        if outcome.sources and not self._can_learn_more(StepResult(step)):
            log.warning("learn.most_templates is reached; no further source is learnt until one is removed")
        return [source for source, _ in outcome.sources]

    def _step_at(self, time_ns: int) -> int:
        return (self._grid.index(time_ns) - WINDOW_SAMPLES // 2) // (self._hops * self._hop)

    def _span(self, step: int) -> tuple[int, int]:
        """Return the first and the stop sample of the data that is read to judge the few hops of one step."""
        first = step * self._hops * self._hop
        return first + READ.start, first + (self._hops - 1) * self._hop + READ.stop

    def _can_learn_more(self, outcome: StepResult) -> bool:
        return self._files.database.count + len(outcome.sources) < self._config.learn.most_templates

    def _candidates(self, step: int, codes: U64, cuts: F32) -> Steps[dict[int, list[int]]]:
        """Choose the earlier windows with which each window of a step, a few hops of data, is worth correlating.

        The result maps a window's number within the step to the first samples of those earlier windows.
        """
        if not codes.any():
            return {}
        latest = step * self._hops + np.arange(self._hops) + -APART_SAMPLES // self._hop
        found = yield from earlier_neighbours(self._files.index, codes, latest, self._config.detection.min_channels)
        chosen = {}
        for window, (hops, deviations, compared) in enumerate(found):
            if compared:
                is_clear = CandidateCuts.of(cuts[window, None]).onset(0)[0] >= _CLEAR_RISE * rise_deviation(
                    self._config
                )
                least = -np.inf if is_clear else -NormalDist().inv_cdf(_CHANCE / compared)
                chosen[window] = (hops[deviations > least][:_PARTNERS] * self._hop).tolist()
                yield
        return chosen

    def _examine(self, outcome: StepResult, first: int, cut: F32, others: list[int]) -> Steps[None]:
        """Add to `outcome` the source of the window that starts at sample `first`, if the source is new and repeats.

        `others` are the first samples of the windows that may hold its repeats.
        """
        config, channels, stop = self._config, self._files.index.channels, self._span(outcome.step)[1]
        family = yield from gather(self._reader, channels, config, first, cut, others)
        if not family or family.rise() < _CLEAR_RISE * rise_deviation(config) or not self._can_learn_more(outcome):
            return
        sources = [(source, self._files.template(source.id)) for source in self._files.database.sources()]
        sources += outcome.sources
        if (yield from rejection.is_learnt(family, sources, channels, config)) or (
            yield from self._is_detected(family, stop)
        ):
            return
        if (needed := rejection.pulser_decided_by(family, config)) > stop:
            later = outcome.step + -((stop - needed) // (self._hops * self._hop))
            outcome.postponed.append((later, first, family.members[1].first))
        elif not (yield from rejection.may_be_pulser(family, self._reader, channels, config, stop)):
            noise = yield from self._reader.cut(channels, stop - NOISE_SAMPLES, stop)
            library = yield from aside(partial(template_of, family, channels, noise, config, self._encoder))
            if library and all(source.id != library.ids[0] for source, _ in sources):
                facts = len(family.members), round(family.ncc, 3), len(library.channels)
                source = LearntSource(library.ids[0], int(library.event_ns[0]), self._grid.time_ns(stop), *facts)
                outcome.sources.append((source, library))

    def _is_detected(self, family: Family, stop: int) -> Steps[bool]:
        search, end_ns = self._search, self._grid.time_ns(stop)
        for member in family.members[:2]:
            if search and (yield from rejection.is_detected(member, search, self._reader, end_ns)):
                return True
        return False


def earlier_neighbours(index: GrowingIndex, codes: U64, latest_hops: I64, min_channels: int) -> Steps[list[Neighbours]]:
    """Find for each window of `codes[window, channel]` the windows of the index whose codes are nearest.

    Only the index's windows up to the hop `latest_hops[window]` count.
    """
    stop = index.rows_before(int(latest_hops.max()) + 1)
    recent = np.concatenate([index.rows(max(0, stop - _BACKGROUND_ROWS), stop)[:, 1:], codes])
    search = NearestWindows(codes, Background(recent, recent != NO_CODE, _PRIOR_WINDOWS), latest_hops, min_channels)
    for chunk in index.chunks(stop):
        search.compare(chunk)
        yield
    found = []
    for window in range(len(codes)):
        found.append(search.neighbours(window, index.rows))
        yield
    return found
