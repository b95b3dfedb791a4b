"""The coarse pass: an estimate of the envelope of a pair's network correlation, at a small part of its cost.

Each channel is divided by its running norm beforehand, so the channels can be summed in the frequency domain,
with moveouts as phase ramps. Only the bins in which the templates have energy are kept. One short complex inverse
FFT a pair then gives the analytic signal, whose modulus is smooth enough to be sampled sparsely.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from detector.arrays import F32, F64, I64, U8, U32, Bool
from detector.config import Config
from detector.engine.block import Spans
from detector.engine.geometry import Geometry
from detector.engine.lane_fft import ROW, Plan, fast_size, inverse, plan
from detector.engine.lanes import LANES, above, aligned, load, load_halves, splat, store, transpose
from detector.engine.spectra import DEAD, LIVE, DataSpectra, Spectra, thinned, thinned_bins
from detector.jit import kernel
from detector.library.library import Library
from detector.workers import Workers

# Of the threshold: a peak of the envelope this high is a sign of an event. Sampling the envelope can lose
# 17% of a peak, at worst, and the bins that are left out 4%.
PASS_SHARE = 0.75
# It gets the exact correlation if a parabola through its samples reaches this, which loses 7% and not 17%.
_TOP_SHARE = 0.82
_OVERSAMPLING = 1.5
_CALL_PAIRS, _THREAD_PAIRS = 8192, 512
_CALL_SPANS = 4096
# In deviations of the noise's correlation: by how much the folded lags may lower a peak, and how far above their sum
# the level must stay for few pairs to pass.
_FOLD_MARGIN, _FOLD_CLEARANCE, _MOST_FOLD = 2.0, 3.7, 3
_MAD_A_DEVIATION = 0.6745


class _Sieve(NamedTuple):
    """One pass over every `fold`th bin."""

    fold: int
    templates: U32
    plan: Plan
    stride: float  # Samples between two values of the envelope.
    least: F64  # [template]


class CoarsePass:
    def __init__(self, library: Library, config: Config, geometry: Geometry, workers: Workers) -> None:
        self.spectra = spectra = Spectra(library, config, geometry, workers)
        self._library, self._hop, self._workers = library, geometry.hop, workers
        self._min_channels = config.detection.min_channels
        self._sources = spectra.lags * len(library.channels) + library.channel

        def sieve(fold: int, least: F64) -> _Sieve:
            steps = plan(fast_size(max(round(_OVERSAMPLING * spectra.bins / fold), thinned_bins(spectra.bins, fold))))
            return _Sieve(fold, thinned(spectra.templates, fold), steps, spectra.size / fold / len(steps.places), least)

        least = PASS_SHARE * library.thresholds(config.detection)
        self._whole = sieve(1, least)
        fold, lower = _folding(least, library.noise_mad, spectra.size // geometry.hop)
        self._folded = sieve(fold, lower / fold) if fold > 1 else None
        # The correlation peaks within half a period of its envelope.
        self.periods = np.add.reduceat(spectra.periods, library.first_trace[:-1]) / np.diff(library.first_trace)
        self._radius = np.ceil(self.periods / 2).astype(np.int64)

    def search(self, data: DataSpectra, chosen: Bool) -> list[I64]:
        """Rows of (template, start, stop) around the high peaks of the envelopes of the chosen [hop, template].

        The row of a peak that is only a sign of an event is empty.
        """
        if self._folded:
            spans, chosen = Spans.of_rows(self._sift(self._folded, data, chosen)), np.zeros_like(chosen)
            chosen[spans.start // self._hop, spans.template] = True
        return self._sift(self._whole, data, chosen)

    def _sift(self, sieve: _Sieve, data: DataSpectra, chosen: Bool) -> list[I64]:
        if not (count := int(np.count_nonzero(chosen))):
            return []
        inputs = thinned(data.bins, sieve.fold), data.state, self._library.first_trace, self._sources, sieve.templates
        peaks = self._radius, self._hop, sieve.stride, sieve.least
        hops, templates = np.flatnonzero(chosen.any(axis=1)), chosen.shape[1]

        def run(part: slice) -> I64:
            pairs, rows = _in_tiles(chosen, hops, part.start, part.stop), aligned(len(sieve.plan.places) * ROW)
            arguments: tuple[Any, ...] = *inputs, *pairs, self._min_channels, *sieve.plan, rows, *peaks
            return _envelopes(*arguments)

        return self._workers.map(run, templates, _CALL_PAIRS * templates // count, _THREAD_PAIRS * templates // count)


def _folding(least: F64, noise_mad: F64, most: int) -> tuple[int, F64]:
    """How many stretches of lags can be laid over each other, and the level that a peak must then reach.

    Every second or third bin gives the sum of that many stretches: all of a match's peak, and more noise.
    """
    deviation = noise_mad / _MAD_A_DEVIATION
    for fold in range(min(most, _MOST_FOLD), 1, -1):
        lower = least - _FOLD_MARGIN * deviation * math.sqrt(fold - 1)
        if np.median(lower - _FOLD_CLEARANCE * deviation * math.sqrt(fold)) > 0:  # Not if the noise is unknown.
            return fold, lower.clip(0)
    return 1, least


@kernel("UniTuple(i8[::1], 2)(b1[:, ::1], i8[::1], i8, i8)")
def _in_tiles(chosen: Bool, hops: I64, start: int, stop: int) -> tuple[I64, I64]:
    """Some templates' pairs, in an order in which a few templates stay in the cache while the hops pass."""
    room, found = len(hops) * (stop - start) + 1, np.uint64(0)
    pair_hops, pair_templates = np.empty(room, np.int64), np.empty(room, np.int64)
    for first in range(start, stop, LANES):
        for hop in hops:
            for template in range(first, min(first + LANES, stop)):
                pair_hops[found], pair_templates[found] = hop, template
                found += np.uint64(chosen[np.uint64(hop), np.uint64(template)])
    return pair_hops[:found], pair_templates[:found]


@kernel("void(u4[:, :, ::1], u1[::1], i8, i8[::1], u4[:, ::1], i8, i8, i8, f4[::1], i8[::1])")
def _stack(
    data: U32,
    state: U8,
    origin: int,
    sources: I64,
    conjugates: U32,
    first: int,
    stop: int,
    min_channels: int,
    rows: F32,
    places: I64,
) -> None:
    """A pair's mean cross-spectrum. A channel that is live for only a part of the hop adds, but does not dilute.

    The bins from `k` on go to the row at `places[k]`.
    """
    bins, live, usable = data.shape[2], 0, 0
    for trace in range(first, stop):
        known = state[np.uint64(origin + sources[np.uint64(trace)])]
        live += known == LIVE
        usable += known != DEAD
    scale, k = splat(1 / max(live, min_channels) if usable >= min_channels else 0), 0
    while k + 3 * LANES <= bins:  # Neighbouring cache lines come faster together.
        ac = bd = ad = bc = eg = fh = eh = fg = pr = qs = ps = qr = splat(0)  # So that no product waits for another.
        for trace in range(first, stop):
            own, other = (origin + sources[np.uint64(trace)]) * bins + k, trace * bins + k
            (a, b), (c, d) = load_halves(data, own), load_halves(conjugates, other)
            ac, bd, ad, bc = ac + a * c, bd + b * d, ad + a * d, bc + b * c
            (e, f), (g, h) = load_halves(data, own + LANES), load_halves(conjugates, other + LANES)
            eg, fh, eh, fg = eg + e * g, fh + f * h, eh + e * h, fg + f * g
            (p, q), (r, s) = load_halves(data, own + 2 * LANES), load_halves(conjugates, other + 2 * LANES)
            pr, qs, ps, qr = pr + p * r, qs + q * s, ps + p * s, qr + q * r
        for real, imaginary in ((ac - bd, ad + bc), (eg - fh, eh + fg), (pr - qs, ps + qr)):
            store(rows, places[np.uint64(k)], real * scale)
            store(rows, places[np.uint64(k)] + LANES, imaginary * scale)
            k += LANES
    while k < bins:
        ac = bd = ad = bc = splat(0)
        for trace in range(first, stop):
            a, b = load_halves(data, (origin + sources[np.uint64(trace)]) * bins + k)
            c, d = load_halves(conjugates, trace * bins + k)
            ac, bd, ad, bc = ac + a * c, bd + b * d, ad + a * d, bc + b * c
        store(rows, places[np.uint64(k)], (ac - bd) * scale)
        store(rows, places[np.uint64(k)] + LANES, (ad + bc) * scale)
        k += LANES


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
            centre, reach, high = k * stride, radius + stride / 2, True
            if 0 < k < count - 1:
                before, top, after = math.sqrt(powers[at - ROW]), math.sqrt(powers[at]), math.sqrt(powers[at + ROW])
                shift = (after - before) / max(4 * top - 2 * (before + after), 1e-9)
                centre, reach = centre + shift * stride, radius + stride / 8
                high = top + shift * (after - before) / 4 > least * _TOP_SHARE / PASS_SHARE
            start, stop = origin + max(0, int(centre - reach + 0.5)), origin + min(hop, int(centre + reach + 0.5) + 1)
            if start < stop:
                if found == first or start > spans[found - 1, 2] or spans[found - 1, 1] == spans[found - 1, 2]:
                    spans[found, 0], spans[found, 1], spans[found, 2] = template, start, start
                    found += 1
                if high:
                    spans[found - 1, 2] = stop
    return found


@kernel(
    "i8[:, ::1](u4[:, :, ::1], u1[:, ::1], i8[::1], i8[::1], u4[:, ::1], i8[::1], i8[::1], i8,"
    " i8[::1], i8[:, ::1], f4[::1], f4[::1], i8[::1], i8, f8, f8[::1])"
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
            _stack(data, states, origin, sources, conjugates, begin, end, min_channels, rows, places[lane:])
        for square in range(0, bins, LANES):
            transpose(rows, 0, places[square:])
            transpose(rows, LANES, places[square:])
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
