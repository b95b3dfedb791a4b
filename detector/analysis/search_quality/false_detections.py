"""This module estimates how many detections chance alone gives, by searching with time-reversed templates.

A reversed template has its original's spectrum, length and moveout, so noise matches both equally often, but no event
matches the reversed one. A *level* is a multiple of the configured `threshold`, or of `mad_multiple`, or of both. A
*peak* is a detection of a reversed template, and its height is given as a level.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from detector.core.config.file import WITHOUT_HASH, override
from detector.core.config.schema import WINDOW_SAMPLES, Config, DetectionConfig
from detector.core.datatypes.arrays import F64, I64, Bool
from detector.core.datatypes.detection import Detection
from detector.core.datatypes.place import further_apart
from detector.core.datatypes.timebase import NS, to_ns
from detector.search.replay.replay import Replay, Shard
from detector.search.replay.replay_matches import ReplayMatches
from detector.search.search import Search
from detector.templates.cutter import Cutter
from detector.templates.edit import only_traces
from detector.templates.library import Library
from detector.templates.noise import noise_correlations, noise_mads
from detector.waveforms.files.archive import Archive
from detector.waveforms.files.piece import held_spans
from detector.waveforms.files.selection import touching

_MOST_TRACES, _LEAST_TEMPLATES = 8000, 50
_MOST_TRACE_HOPS, _MOST_CHANNEL_HOPS = 2**24, 2**18  # These limits bound the work of correlating and of reading.
_STRETCHES, _LEAST_STRETCH_HOPS = 24, 128
_WANTED_PEAKS, _FITTED_PEAKS, _LEAST_PEAKS = 300, 200, 20
_CROWDED = 0.25  # Beyond this share of the peaks that `min_separation` allows, the peaks hide each other.
_SURE_RANK = 5  # A real template's detection counts as an event if it is higher than the peak of this rank.
_EVENT_SPANS = 1.5  # An event raises the correlations within this many template spans of its time.
# Each peak that an event causes stands for this many false detections. See benchmarks/false_detections.py.
_BESIDE_EVENTS = 0.2
_LEAST_QUIET_SHARE = 0.1
_LOWER, _TRIES = 0.82, 5
_MADS_A_DEVIATION = 1.4826
_COUNTED_PEAKS = 20  # A level that this many peaks reach needs no extrapolation.


@dataclass(frozen=True)
class Tail:
    """This class extrapolates the count of false detections to thresholds above those that a sample of data can test.

    It is fitted to the highest peaks, which are detections of time-reversed templates. The count of a Gaussian
    process's peaks falls exponentially with the square of their height. Noise that changes with time, and templates
    that differ, give a mixture of such processes, whose count falls more slowly. So the power of the height is taken as
    1.5.
    """

    peaks: F64  # These are the peaks' levels, from the highest down.
    weights: F64  # Each peak stands for this many false detections.
    fitted: int  # The slope is fitted to this many of the highest peaks.

    POWER = 1.5

    @property
    def _slope(self) -> float:
        heights = self.peaks[: self.fitted + 1] ** self.POWER
        # A few outliers, such as glitches, must not flatten the slope.
        spared = self.fitted // 20
        excess = np.minimum(heights[:-1], heights[spared]) - heights[-1]
        return (self.fitted - spared) / max(float(excess.sum()), 1e-9)

    @property
    def _anchor(self) -> tuple[float, float]:
        """Return where the extrapolation starts: a count of false detections, and its multiple of the threshold."""
        count = min(_COUNTED_PEAKS, self.fitted)
        return float(self.weights[:count].sum()), float(self.peaks[count - 1])

    def count(self, level: float) -> float:
        """Return how many false detections reach `level` times the threshold, in as much data as the sample."""
        count, height = self._anchor
        if level <= height:
            return float(self.weights[self.peaks >= level].sum())
        return count * math.exp(-self._slope * (level**self.POWER - height**self.POWER))

    def level(self, count: float) -> float:
        """Return the multiple of the threshold at which as much data as the sample gives `count` false detections."""
        known, height = self._anchor
        if count >= known:
            return float(np.interp(count, np.cumsum(self.weights), self.peaks))
        return float((height**self.POWER + math.log(known / count) / self._slope) ** (1 / self.POWER))


@dataclass(frozen=True)
class Estimate:
    """An estimate gives the rate of false detections at any level, which is a multiple of the configured threshold."""

    tail: Tail | None  # The tail is None if the data gave too few peaks.
    seconds: float  # This many seconds of data were searched.
    templates: int  # This many templates were tried.
    growth: float  # The whole library gives this many times the false detections of the tried templates.
    events: list[Detection]  # These are the real templates' detections that lie well above chance.

    def a_second(self, level: float = 1.0) -> float:
        """Return the false detections per second that the whole library gives at `level` times the threshold."""
        assert self.tail
        return self.tail.count(level) * self.growth / self.seconds

    def level(self, a_second: float) -> float:
        """Return the multiple of the threshold at which the library gives `a_second` false detections a second."""
        assert self.tail
        return self.tail.level(a_second * self.seconds / self.growth)


def estimate(config: Config, library: Library, archive: Archive) -> Estimate | None:
    """Estimate the library's false detections on this data, or return None if no template has enough channels there.

    Only a sample of a large library and of a long archive is searched.
    """
    if not (usable := _usable(library, archive, config.detection)).any():
        return None
    whole = len(np.unique(library.template_of_trace[usable]))
    library = _sampled(only_traces(library, usable))
    hops = min(_MOST_TRACE_HOPS // len(library.channel), _MOST_CHANNEL_HOPS // len(library.channels))
    shards = _stretches(config, library, archive, max(hops, _LEAST_STRETCH_HOPS))
    span = min(archive.held_ns / NS, hops * config.hop_samples / config.sampling_rate)
    most_rate = _CROWDED / (2 * config.detection.min_separation)  # This rate is in peaks per second.

    # The trial does not use the hash, so the codes need not be computed again.
    backwards = replace(library, waveform=library.waveform.reversed())
    floor = _floor(config, library, archive, min(_WANTED_PEAKS / span, most_rate))
    # The search goes down to the configured level if that is only a little lower, so that its peaks are counted.
    floor = float(np.clip(1, _LOWER * floor, floor))
    for _ in range(_TRIES):
        chance = _TrialSearch(config, backwards, shards, floor)
        if len(chance.levels) >= min(_WANTED_PEAKS / 2, most_rate * chance.seconds):
            break
        floor *= _LOWER
    real = _TrialSearch(config, library, shards, chance.floor)

    # A peak does not count where a higher match of a real template would hide it.
    shown = np.flatnonzero([not real.hides(found, shard) for _, found, shard in chance.found])
    sure = chance.levels[shown][:_SURE_RANK].min() if len(shown) else 0.0
    events = sorted((found for level, found, _ in real.found if level > sure), key=lambda found: found.time_ns)
    if (fitted := min(_FITTED_PEAKS, len(shown) - 1, int(2 * most_rate * chance.seconds))) < _LEAST_PEAKS:
        return Estimate(None, chance.seconds, len(library.ids), 1.0, events)
    peaks = [chance.found[place][1] for place in shown]
    weights = _weights(peaks, events, _EVENT_SPANS * _usual_span(library), chance.seconds)
    growth = (whole / len(library.ids)) ** chance.independence(shown[:fitted])
    return Estimate(Tail(chance.levels[shown], weights, fitted), chance.seconds, len(library.ids), growth, events)


def _weights(peaks: Sequence[Detection], events: Sequence[Detection], reach: float, seconds: float) -> F64:
    """Return a weight for each detection of a time-reversed template, so that the sum counts false detections.

    The `peaks` that have no real event within `reach` seconds are scaled up from the quiet time to all `seconds` of
    data. Beside an event there are more false detections, as when a template's S fits the event's P. Reversed templates
    overstate that excess, so the peaks there weigh less.
    """
    peaks_ns, events_ns = (np.array([found.time_ns for found in group], np.int64) for group in (peaks, events))
    reach_ns = to_ns(reach)
    beside = np.searchsorted(events_ns, peaks_ns + reach_ns) > np.searchsorted(events_ns, peaks_ns - reach_ns)
    busy = np.minimum(np.diff(events_ns) / NS, 2 * reach).sum() + 2 * reach * bool(events)
    if (quiet_share := 1 - busy / seconds) < _LEAST_QUIET_SHARE:
        return np.ones(len(peaks))
    return np.where(beside, _BESIDE_EVENTS, _BESIDE_EVENTS + (1 - _BESIDE_EVENTS) / quiet_share)


class _TrialSearch:
    """A trial search runs a library over the sampled stretches of data, at `level` times the configured threshold."""

    def __init__(self, config: Config, library: Library, shards: Sequence[Shard], level: float) -> None:
        rules = self._rules = config.detection
        keys: dict[str, object] = dict(WITHOUT_HASH)
        keys["detection.threshold"] = rules.threshold and min(1.0, level * rules.threshold)
        keys["detection.mad_multiple"] = rules.mad_multiple and float(np.clip(level * rules.mad_multiple, 1, 1000))
        search = Search(override(config, keys), library)
        self._library, self._numbers = library, {name: number for number, name in enumerate(library.ids)}
        self.floor, self.seconds, self._replays = level, 0.0, list[ReplayMatches]()
        for shard in shards:
            self._replays.append(ReplayMatches.take(replay := Replay(search, shard)))
            self.seconds += replay.summary()["windows"] * config.hop_samples / config.sampling_rate
        found = [(self._level(one), one, n) for n, replayed in enumerate(self._replays) for one in replayed.detections]
        # Each entry holds a level, a detection and its shard's number. The highest level comes first.
        self.found = sorted(found, key=lambda entry: -entry[0])
        self.levels: F64 = np.array([level for level, _, _ in self.found])

    def _rivals(self, found: Detection, shard: int) -> tuple[I64, F64]:
        """Return the templates and correlations of this search's matches that compete with `found` in declustering.

        `shard` is the index of the stretch of data in which `found` lies.
        """
        replayed, km = self._replays[shard], self._rules.independent_km
        near = replayed.around(found, to_ns(self._rules.min_separation))
        if km:
            places = map(self._library.place_of, replayed.matches.template[near].tolist())
            near = near[np.array([not further_apart(found.location, place, km) for place in places], np.bool_)]
        return replayed.matches.template[near], replayed.matches.ncc[near]

    def hides(self, found: Detection, shard: int) -> bool:
        """Return whether declustering would drop `found` in favour of a higher match of this search.

        `shard` is the index of the stretch of data in which `found` lies.
        """
        return bool((self._rivals(found, shard)[1] > found.ncc).any())

    def _level(self, found: Detection) -> float:
        rules, template = self._rules, self._numbers[found.template]
        size = self._library.first_trace[template + 1] - self._library.first_trace[template]
        noise = self._library.noise_mad[template] * math.sqrt(size / found.channels)
        return found.ncc / max(rules.threshold or 0, float(rules.mad_multiple * noise) if rules.mad_multiple else 0)

    def independence(self, places: I64) -> float:
        """Return the share of the detections at the indices `places` that only one template matched.

        A match counts if it is as high, relative to its template's threshold, as the weakest of those detections.
        Taking a template away loses only the detections that no other template matched, so the count of false
        detections grows as the number of templates raised to this share.
        """
        thresholds, alone = self._library.thresholds(self._rules), 0
        for level, found, shard in (self.found[place] for place in places):
            templates, ncc = self._rivals(found, shard)
            levels = level * (ncc / thresholds[templates]) / (found.ncc / thresholds[self._numbers[found.template]])
            alone += len(set(templates[levels >= self.levels[places[-1]]])) <= 1
        return alone / len(places)


def _usable(library: Library, archive: Archive, rules: DetectionConfig) -> Bool:
    """Return for each trace whether the data has its channel, and enough channels and stations for its template."""
    there = np.isin(library.channels, archive.channels)[library.channel]
    owners = library.template_of_trace
    stations = np.unique(np.stack([owners, library.station[library.channel]])[:, there], axis=1)[0]
    enough = np.bincount(stations, minlength=len(library.ids)) >= rules.min_stations
    return np.asarray(there & (enough & (np.bincount(owners, there) >= rules.min_channels))[owners])


def _sampled(library: Library) -> Library:
    """Return a random sample of the library's templates that is small enough for a trial search."""
    count = max(_LEAST_TEMPLATES, _MOST_TRACES * len(library.ids) // len(library.channel))
    chosen = np.random.default_rng(0).permutation(len(library.ids)) < count
    return only_traces(library, chosen[library.template_of_trace])


def _stretches(config: Config, library: Library, archive: Archive, hops: int) -> list[Shard]:
    """Return stretches of the archive that hold `hops` hops in all, spread over the times that have data."""
    everything = Shard.of(config, library, archive, None, None)
    starts, ends = np.array(list(held_spans(everything.pieces)), np.int64).T
    held = np.cumsum(ends - starts)
    if (wanted_ns := to_ns(hops * config.hop_samples / config.sampling_rate)) >= held[-1]:
        return [everything]
    count, shards = min(_STRETCHES, hops // _LEAST_STRETCH_HOPS), []
    for number in range(count):
        # The golden ratio keeps the stretches from falling on one hour of the day.
        first = int(held[-1] // count * number + (held[-1] - wanted_ns) // count * ((number + 1) * 0.6180339887 % 1))
        bounds = np.array([first, min(first + wanted_ns // count, held[-1] - 1)])
        spans = np.searchsorted(held, bounds, side="right")
        start_ns, end_ns = (ends[spans] - held[spans] + bounds).tolist()
        pieces = touching(
            everything.pieces, [(start_ns - everything.margin_ns, end_ns + everything.margin_ns)], library.channels
        )
        shards.append(replace(everything, start_ns=start_ns, end_ns=end_ns, pieces=pieces))
    return shards


def _floor(config: Config, library: Library, archive: Archive, peaks_a_second: float) -> float:
    """Return the multiple of the threshold that Gaussian noise would exceed `peaks_a_second` times a second.

    The rate follows from Rice's formula.
    """
    mads = library.noise_mad
    if not (mads > 0).all():
        cutter = Cutter(archive, config)
        noise = cutter.cut_all(cutter.spread_starts(64, WINDOW_SAMPLES), 0, WINDOW_SAMPLES)
        noise = noise[:, [cutter.channels.index(name) if name in cutter.channels else 0 for name in library.channels]]
        mads = noise_mads(
            [noise_correlations(library.waveform, library.first_trace, library.channel, library.offset, noise)]
        )
    white = (2 * (config.band[1] - config.band[0]) * config.template.length * np.diff(library.first_trace)) ** -0.5
    heights = library.thresholds(config.detection) / np.where(mads > 0, _MADS_A_DEVIATION * mads, white)
    levels = np.geomspace(1, 12, 200) / np.median(heights)
    rates = np.mean(config.band) * np.exp(-0.5 * np.square(levels[:, None] * heights)).sum(axis=1)
    return float(levels[min((rates > peaks_a_second).sum(), len(levels) - 1)])


def _usual_span(library: Library) -> float:
    """Return the median time in seconds from a template's first sample to its last, moveout included."""
    moveouts = np.maximum.reduceat(library.offset, library.first_trace[:-1])
    return float(np.median(moveouts)) / library.conditioning.sampling_rate + library.conditioning.length
