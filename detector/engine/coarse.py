"""The coarse pass: an estimate of the envelope of a pair's network correlation, at a small part of its cost.

Each channel is divided by its running norm beforehand, so the channels can be summed in the frequency domain,
with moveouts as phase ramps. Only the bins in which the templates have energy are kept. One short complex inverse
FFT a pair then gives the analytic signal, whose modulus is smooth enough to be sampled sparsely.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from detector.arrays import F32, F64, I64, U8, U32
from detector.config import Config
from detector.engine.block import Spans
from detector.engine.geometry import Geometry
from detector.engine.lane_fft import ROW, fast_size, inverse, plan
from detector.engine.lanes import LANES, above, aligned, load, load_halves, splat, store, transpose
from detector.engine.spectra import DEAD, LIVE, DataSpectra, Spectra
from detector.jit import kernel
from detector.library.library import Library
from detector.workers import Workers

# Of the threshold: a peak of the envelope this high gets the exact correlation. Sampling the envelope can lose
# 17% of a peak, at worst, and the bins that are left out 4%.
PASS_SHARE = 0.75
_OVERSAMPLING = 1.5
_CALL_PAIRS = 8192
_CALL_SPANS = 4096


class CoarsePass:
    def __init__(self, library: Library, config: Config, geometry: Geometry, workers: Workers) -> None:
        self.spectra = spectra = Spectra(library, config, geometry, workers)
        self._library, self._hop, self._workers = library, geometry.hop, workers
        self._least = PASS_SHARE * library.thresholds(config.detection)
        self._min_channels = config.detection.min_channels
        self._plan = plan(fast_size(round(_OVERSAMPLING * spectra.bins)))
        self._stride = spectra.size / len(self._plan.places)
        self._sources = spectra.lags * len(library.channels) + library.channel
        # The correlation peaks within half a period of its envelope, and that within half a stride of a sample.
        self.periods = np.add.reduceat(spectra.periods, library.first_trace[:-1]) / np.diff(library.first_trace)
        self._radius = np.ceil((self.periods + self._stride) / 2).astype(np.int64)

    def search_pairs(self, data: DataSpectra, hops: I64, templates: I64) -> Spans:
        """The spans around the high peaks of these pairs' envelopes."""
        order = np.argsort(templates, kind="stable")  # A template that several hops want is then fetched once.
        return self._search(data, len(order), lambda part: (hops[order[part]], templates[order[part]]))

    def search_hops(self, data: DataSpectra, hops: I64) -> Spans:
        """The same for every template in these hops."""
        templates = len(self._library.ids)
        return self._search(data, len(hops) * templates, lambda part: _in_tiles(hops, templates, part.start, part.stop))

    def _search(self, data: DataSpectra, count: int, pairs: Callable[[slice], tuple[I64, I64]]) -> Spans:
        traces = self._library.first_trace, self._sources, self.spectra.templates
        peaks = self._radius, self._hop, self._stride, self._least

        def run(part: slice) -> I64:
            buffers = aligned(self.spectra.bins * ROW), aligned(len(self._plan.places) * ROW)
            arguments: tuple[Any, ...] = *data, *traces, *pairs(part), self._min_channels, *self._plan, *buffers, *peaks
            return _envelopes(*arguments)

        return Spans.of_rows(self._workers.map(run, count, _CALL_PAIRS, least=512))


@kernel("UniTuple(i8[::1], 2)(i8[::1], i8, i8, i8)")
def _in_tiles(hops: I64, templates: int, start: int, stop: int) -> tuple[I64, I64]:
    """A stretch of all pairs, in an order in which a few templates stay in the cache while the hops pass."""
    pair_hops, pair_templates = np.empty(stop - start, np.int64), np.empty(stop - start, np.int64)
    for first in range(start // (LANES * len(hops)) * LANES, templates, LANES):
        pair = first * len(hops)
        if pair >= stop:
            break
        for hop in hops:
            for template in range(first, min(first + LANES, templates)):
                if start <= pair < stop:
                    pair_hops[pair - start], pair_templates[pair - start] = hop, template
                pair += 1
    return pair_hops, pair_templates


@kernel("void(u4[:, :, ::1], u1[::1], i8, i8[::1], u4[:, ::1], i8, i8, i8, f4[::1], i8)")
def _stack(
    data: U32,
    state: U8,
    origin: int,
    sources: I64,
    conjugates: U32,
    first: int,
    stop: int,
    min_channels: int,
    stacks: F32,
    at: int,
) -> None:
    """A pair's mean cross-spectrum. A channel that is live for only a part of the hop adds, but does not dilute."""
    bins, live, usable = data.shape[2], 0, 0
    for trace in range(first, stop):
        known = state[np.uint64(origin + sources[np.uint64(trace)])]
        live += known == LIVE
        usable += known != DEAD
    scale = splat(1 / max(live, min_channels) if usable >= min_channels else 0)
    for k in range(0, bins, LANES):
        ac = bd = ad = bc = splat(0)  # Four sums, so that no multiplication waits for another.
        for trace in range(first, stop):
            a, b = load_halves(data, (origin + sources[np.uint64(trace)]) * bins + k)
            c, d = load_halves(conjugates, trace * bins + k)
            ac, bd, ad, bc = ac + a * c, bd + b * d, ad + a * d, bc + b * c
        store(stacks, at + k * ROW, (ac - bd) * scale)
        store(stacks, at + k * ROW + LANES, (ad + bc) * scale)


@kernel("i8(f4[::1], i8, i8, i8, i8, i8, i8, f8, f8, i8[:, ::1], i8)")
def _peaks(
    powers: F32,
    lane: int,
    count: int,
    template: int,
    radius: int,
    origin: int,
    hop: int,
    stride: float,
    least: float,
    spans: I64,
    found: int,
) -> int:
    """Append (template, start, stop) around each peak, kept inside the pair's hop and joined where they touch."""
    first = found
    for k in range(count):
        at = k * ROW + lane
        rises, falls = k == 0 or powers[at] >= powers[at - ROW], k == count - 1 or powers[at] > powers[at + ROW]
        if powers[at] > least * least and rises and falls:
            centre = int(k * stride + 0.5)
            start, stop = origin + max(0, centre - radius), origin + min(hop, centre + radius + 1)
            if start < stop:
                if found == first or start > spans[found - 1, 2]:
                    spans[found, 0], spans[found, 1] = template, start
                    found += 1
                spans[found - 1, 2] = stop
    return found


@kernel(
    "i8[:, ::1](u4[:, :, ::1], u1[:, ::1], i8[::1], i8[::1], u4[:, ::1], i8[::1], i8[::1], i8,"
    " i8[::1], i8[:, ::1], f4[::1], f4[::1], f4[::1], i8[::1], i8, f8, f8[::1])"
)
def _envelopes(
    data: U32,
    state: U8,
    first_trace: I64,
    sources: I64,
    conjugates: U32,
    hops: I64,
    templates: I64,
    min_channels: int,
    places: I64,
    passes: I64,
    turns: F32,
    stacks: F32,
    rows: F32,
    radius: I64,
    hop: int,
    stride: float,
    least: F64,
) -> I64:
    """Sixteen pairs at a time: their stacks have bins in the lanes, and are turned to have pairs in them."""
    (_, channels, bins), states = data.shape, state.ravel()
    count = min(int(hop / stride + 0.5) + 1, len(places))
    spans, found, levels = np.empty((_CALL_SPANS, 3), np.int64), 0, np.ones(LANES, np.float32)
    for first in range(0, len(hops), LANES):
        pairs = min(LANES, len(hops) - first)
        for lane in range(pairs):
            template, origin = templates[first + lane], hops[first + lane] * channels
            begin, end = first_trace[template], first_trace[template + 1]
            _stack(data, states, origin, sources, conjugates, begin, end, min_channels, stacks, lane * ROW)
        for square in range(0, bins, LANES):
            transpose(stacks, square * ROW, ROW)
            transpose(stacks, square * ROW + LANES, ROW)
            for k in range(square, square + LANES):
                store(rows, places[np.uint64(k)], load(stacks, k * ROW))
                store(rows, places[np.uint64(k)] + LANES, load(stacks, k * ROW + LANES))
        for k in range(bins, len(places)):
            store(rows, places[np.uint64(k)], splat(0))
            store(rows, places[np.uint64(k)] + LANES, splat(0))
        inverse(rows, passes, turns)
        for lane in range(pairs):
            levels[lane] = least[templates[first + lane]] ** 2
        high, level = 0, load(levels, 0)
        for k in range(count):
            real, imaginary = load(rows, k * ROW), load(rows, k * ROW + LANES)
            power = real * real + imaginary * imaginary
            store(rows, k * ROW, power)
            high |= above(power, level)
        if found + LANES * count > len(spans):
            spans = np.concatenate((spans, np.empty((found + LANES * count, 3), np.int64)))
        for lane in range(pairs):
            if high >> lane & 1:
                template, origin = templates[first + lane], hops[first + lane] * hop
                rules = radius[template], origin, hop, stride, least[template]
                found = _peaks(rows, lane, count, template, *rules, spans, found)
    return spans[:found].copy()
