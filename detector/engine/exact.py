"""The correlation that defines a detection, in the time domain. Every mode reports its values and no others."""

from typing import NamedTuple

import numpy as np

from detector.arrays import F32, F64, I64
from detector.config import DetectionConfig
from detector.engine.block import Block, Spans
from detector.jit import kernel
from detector.library.library import Library
from detector.workers import Workers

_TOGETHER = 8  # Positions that share each load of the template.
PADDING_SAMPLES = _TOGETHER - 1  # A block must be this much longer than its hops need. The values are not used.


class Matches(NamedTuple):
    """Positions in a block at which a template reaches the threshold."""

    template: I64
    position: I64
    ncc: F64
    channels: I64
    span: I64  # Which of the spans it lies in.
    merit: F64  # Of matches that are close in time, that of the highest merit is the detection.
    hamming: I64 | None = None  # If the search knows it already.


def correlate(
    block: Block, spans: Spans, library: Library, rules: DetectionConfig, workers: Workers, *, any_ncc: bool = False
) -> Matches:
    sizes = spans.stop - spans.start
    places = np.cumsum(sizes) - sizes
    sums, live = np.zeros(sizes.sum()), np.zeros(sizes.sum(), np.int64)
    traces = library.first_trace, library.channel, library.offset, library.waveform

    def run(part: slice) -> None:
        where = spans.template[part], spans.start[part], spans.stop[part], places[part]
        _correlate(block.samples, block.weights, *traces, *where, sums, live)

    workers.map(run, len(sizes), 256, least=32)
    ncc = np.minimum(sums / np.maximum(live, 1), 1.0)
    (kept,) = np.nonzero((live >= rules.min_channels) & (any_ncc | (ncc >= (rules.threshold or 0))))
    span = np.searchsorted(places, kept, side="right") - 1
    if rules.mad_multiple and not any_ncc:  # The mean of fewer channels is noisier.
        templates = spans.template[span]
        dilution = np.sqrt((library.first_trace[templates + 1] - library.first_trace[templates]) / live[kept])
        high = ncc[kept] >= rules.mad_multiple * library.noise_mad[templates] * dilution
        kept, span = kept[high], span[high]
    positions = spans.start[span] + kept - places[span]
    return Matches(spans.template[span], positions, ncc[kept], live[kept], span, ncc[kept])


@kernel("void(f4[::1], f4[::1], f4[::1])", reorder=True)
def _products(waveform: F32, samples: F32, products: F32) -> None:
    a = b = c = d = e = f = g = h = np.float32(0)
    for n in range(len(waveform)):
        value = waveform[n]
        a += value * samples[n]
        b += value * samples[n + 1]
        c += value * samples[n + 2]
        d += value * samples[n + 3]
        e += value * samples[n + 4]
        f += value * samples[n + 5]
        g += value * samples[n + 6]
        h += value * samples[n + 7]
    for k, product in enumerate((a, b, c, d, e, f, g, h)):
        products[k] = product


@kernel(
    "void(f4[:, ::1], f4[:, ::1], i8[::1], i8[::1], i8[::1], f4[:, ::1], i8[::1], i8[::1], i8[::1], i8[::1],"
    " f8[::1], i8[::1])"
)
def _correlate(
    samples: F32,
    weights: F32,
    first_trace: I64,
    channels: I64,
    offsets: I64,
    waveforms: F32,
    templates: I64,
    starts: I64,
    stops: I64,
    places: I64,
    sums: F64,
    live: I64,
) -> None:
    products = np.empty(_TOGETHER, np.float32)
    for span in range(len(templates)):
        size = stops[span] - starts[span]
        for trace in range(first_trace[templates[span]], first_trace[templates[span] + 1]):
            channel, start = channels[trace], starts[span] + offsets[trace]
            for first in range(0, size, _TOGETHER):
                _products(waveforms[trace], samples[channel, start + first :], products)
                for k in range(first, min(first + _TOGETHER, size)):
                    weight = weights[channel, start + k]
                    if weight > 0:
                        sums[places[span] + k] += np.float64(products[k - first]) * weight
                        live[places[span] + k] += 1
