"""These kernels compute, in the time domain, the exact correlation that defines a match."""

from typing import NamedTuple

import numpy as np

from detector.core.compute.jit import kernel, record
from detector.core.datatypes.arrays import F32, F64, I64
from detector.search.kernels.templates import Templates, Thresholds, copy_waveform

_TOGETHER = 8  # This many positions share each load of a template's sample.
_WORTH_CLIMBING = 0.3  # A rising correlation is followed only above this share of the threshold.


@record("f4[:, ::1]", "i8", "f4[:, ::1]")
class Samples(NamedTuple):
    """This record holds a block's samples, and the inverse norms that turn products with them into correlations."""

    values: F32  # The axes are channel and sample. Gaps hold NaN.
    lead: int  # This is the index of the sample at position 0.
    # For each channel and position, this is 1 over the norm of the window that starts there, or 0 if it is not live.
    inverse_norms: F32


@kernel("void(f4[::1], f4[::1], i8, f4[::1])", reorder=True, leaf=True)
def _products(waveform: F32, samples: F32, last: int, products: F32) -> None:
    """Fill `products` with the dot products of `waveform` and `samples` at the shifts 0 to 7.

    A shift beyond `last` is replaced by `last`, so that no sample past the end is read.
    """
    second, third, fourth = samples[min(1, last) :], samples[min(2, last) :], samples[min(3, last) :]
    fifth, sixth = samples[min(4, last) :], samples[min(5, last) :]
    seventh, eighth = samples[min(6, last) :], samples[min(7, last) :]
    a = b = c = d = e = f = g = h = np.float32(0)
    for n in range(len(waveform)):
        value = waveform[n]
        a += value * samples[n]
        b += value * second[n]
        c += value * third[n]
        d += value * fourth[n]
        e += value * fifth[n]
        f += value * sixth[n]
        g += value * seventh[n]
        h += value * eighth[n]
    for k, product in enumerate((a, b, c, d, e, f, g, h)):
        products[k] = product


@kernel("void(Samples, Templates, i8, i8, f8[::1], i8[::1], f4[::1])", leaf=True)
def _correlate(
    samples: Samples, templates: Templates, template: int, start: int, ncc: F64, live: I64, scratch: F32
) -> None:
    """Fill `ncc` with a template's network correlation at consecutive positions from `start` on.

    `live` gets the number of live traces at each position. `scratch` must hold a trace and 8 values more.
    """
    size, waveform, products = len(ncc), scratch[: templates.length], scratch[templates.length :]
    for k in range(size):
        ncc[k], live[k] = 0, 0
    for trace in range(templates.first_trace[template], templates.first_trace[template + 1]):
        channel, at = templates.channel[trace], start + templates.offset[trace]
        copy_waveform(templates, trace, waveform)
        for first in range(0, size, _TOGETHER):
            _products(waveform, samples.values[channel, samples.lead + at + first :], size - 1 - first, products)
            for k in range(first, min(first + _TOGETHER, size)):
                inverse_norm = samples.inverse_norms[channel, at + k]
                if inverse_norm > 0:
                    ncc[k] += np.float64(products[k - first]) * inverse_norm
                    live[k] += 1
    for k in range(size):
        ncc[k] = min(ncc[k] / max(live[k], 1), 1.0)


@kernel("void(Samples, Templates, i8[:, ::1], i8[::1], f8[::1], i8[::1])")
def correlate_spans(samples: Samples, templates: Templates, spans: I64, places: I64, ncc: F64, live: I64) -> None:
    """Correlate templates at every position of `spans`, whose rows are (template, start, stop).

    The results of row `n` go into `ncc`, and the numbers of live traces into `live`, from the index `places[n]` on.
    """
    scratch = np.empty(templates.length + _TOGETHER, np.float32)
    for n, (template, start, stop) in enumerate(spans):
        part = slice(places[n], places[n] + stop - start)
        _correlate(samples, templates, template, start, ncc[part], live[part], scratch)


@kernel("f8[:, ::1](Samples, Templates, Thresholds, i8[:, ::1], i8)")
def climb(samples: Samples, templates: Templates, thresholds: Thresholds, peaks: I64, hop: int) -> F64:
    """Correlate exactly around `peaks`, and return rows of (template, position, ncc, live traces) that may be matches.

    The rows of `peaks` are (template, position), and the peaks of a hop must come in order. From each peak the search
    goes on to either side, within the hop, while the correlation is above the threshold or still rises.
    """
    scratch, ncc, live = np.empty(templates.length + _TOGETHER, np.float32), np.empty(hop), np.empty(hop, np.int64)
    rows, found, done = np.empty((4 * hop, 4)), 0, 0
    for n, (template, position) in enumerate(peaks):
        origin, least = position // hop * hop, max(thresholds.fixed, thresholds.by_noise[template])
        if not n or template != peaks[n - 1, 0] or peaks[n - 1, 1] // hop != position // hop:
            done = 0
        low = max(done, position - origin - _TOGETHER // 2)
        high = min(hop, low + _TOGETHER)
        if position - origin < done:
            continue
        _correlate(samples, templates, template, origin + low, ncc[low:high], live[low:high], scratch)
        while low > done and (
            ncc[low] >= least or ncc[low] >= max(ncc[min(low + 1, high - 1)], _WORTH_CLIMBING * least)
        ):
            low, stop = max(done, low - _TOGETHER), low
            _correlate(samples, templates, template, origin + low, ncc[low:stop], live[low:stop], scratch)
        while high < hop and (
            ncc[high - 1] >= least or ncc[high - 1] >= max(ncc[max(high - 2, low)], _WORTH_CLIMBING * least)
        ):
            start, high = high, min(hop, high + _TOGETHER)
            _correlate(samples, templates, template, origin + start, ncc[start:high], live[start:high], scratch)
        if found + hop > len(rows):
            rows = np.concatenate((rows, rows))
        for k in range(low, high):
            if ncc[k] >= least:
                rows[found, 0], rows[found, 1], rows[found, 2], rows[found, 3] = template, origin + k, ncc[k], live[k]
                found += 1
        done = high
    return rows[:found].copy()


@kernel("i8[::1](f4[:, ::1], Templates, i8[::1], i8[::1], i8[::1])")
def live_stations(inverse_norms: F32, templates: Templates, stations: I64, matched: I64, positions: I64) -> I64:
    """Return for each match the number of stations that have a live window.

    Match `n` is the template `matched[n]` at `positions[n]`. `stations` gives the number of each channel's station.
    """
    counts, counted_for = np.zeros(len(matched), np.int64), np.full(len(stations), -1)
    for match, template in enumerate(matched):
        for trace in range(templates.first_trace[template], templates.first_trace[template + 1]):
            channel = templates.channel[trace]
            is_live = inverse_norms[channel, positions[match] + templates.offset[trace]] > 0
            if is_live and counted_for[stations[channel]] != match:
                counted_for[stations[channel]] = match
                counts[match] += 1
    return counts
