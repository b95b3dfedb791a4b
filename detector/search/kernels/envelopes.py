"""These kernels rule out templates in all hops of a block at once, by the envelopes of their approximate correlations.

A SIMD vector's lanes hold neighbouring hops, so a moveout is an offset of the load, and nothing is transposed before
the inverse FFT. Only pairs of template and hop in which `find_peaks` would find nothing are discarded: the cross-
spectra are sums of integers, and so are equal in both kernels.
"""

from typing import NamedTuple

import numpy as np

from detector.core.compute.jit import HAS_AVX512, kernel, record
from detector.core.datatypes.arrays import F32, I32, I64, U64
from detector.search.kernels.fft import ROW, peak_power
from detector.search.kernels.lanes import (
    LANES,
    above,
    add_integers,
    aligned,
    broadcast,
    dot,
    load,
    splat,
    store,
    times_i,
    to_floats,
)
from detector.search.kernels.levels import Envelope, Levels, levels_of
from detector.search.kernels.pairs import BLOCK_HOPS
from detector.search.kernels.spectra import DataSpectra, TemplateSpectra
from detector.search.kernels.templates import Templates

_GROUPS = BLOCK_HOPS // LANES
_HOPS_AT_ONCE = 64 if HAS_AVX512 else 32  # The sums of this many hops must stay in registers.
# A bin takes this many elements, which any fold divides. A spare vector puts the bins into different cache sets.
_BIN = _GROUPS * ROW + LANES
_ROUNDING = 0.998  # The level is lowered by this factor, because `find_peaks` rounds its transform differently.


@record("f4[:, ::1]", "f4[:, ::1]", "i8[:, ::1]", "i4[:, ::1]", "f4[::1]", "f4[::1]")
class EnvelopeBuffers(NamedTuple):
    """This record holds one thread's scratch arrays for `discard_low_pairs`, with a row for each of a few templates.

    Those templates all use a bin of the data while the bin is in the first-level cache.
    """

    # These are the cross-spectra, summed over the traces. A template has an FFT row for each bin and group of hops.
    stacks: F32
    words: F32  # A template's row holds each trace's bins, followed by those bins times i.
    # For each template and trace, this says where in `DataSpectra.by_hop` the trace meets the first bin and hop.
    sources: I64
    states: I32  # For each template and hop, this is the sum of the `DataSpectra.state` of the segments used.
    rows: F32  # These rows are scratch for one envelope's transform.
    lanes: F32  # These two vectors hold the envelopes' peaks and the levels that they must reach.

    @classmethod
    def of(cls, templates: int, envelope: Envelope, most_traces: int, most_words: int) -> "EnvelopeBuffers":
        size = len(envelope.plan.places)
        return cls(
            aligned(templates * (size * _BIN + LANES), zeros=False).reshape(templates, -1),
            np.empty((templates, 2 * most_words + LANES), np.float32),
            np.empty((templates, most_traces), np.int64),
            np.empty((templates, BLOCK_HOPS), np.int32),
            aligned(size * ROW, zeros=False),
            aligned(2 * LANES),
        )


@kernel("void(DataSpectra, Templates, TemplateSpectra, i8, EnvelopeBuffers, i8)", leaf=True)
def _prepare(
    data: DataSpectra,
    templates: Templates,
    spectra: TemplateSpectra,
    template: int,
    buffers: EnvelopeBuffers,
    place: int,
) -> None:
    """Copy one template's spectra, and where its traces meet the data's spectra, into row `place` of the buffers.

    The row's `states` say for each hop how many of the template's traces have data.
    """
    bins, first, words, states = (
        spectra.bins[template],
        templates.first_trace[template],
        buffers.words[place],
        buffers.states[place],
    )
    states[:] = 0
    for t in range(templates.first_trace[template + 1] - first):
        channel, hop = templates.channel[first + t], spectra.moveout[first + t]
        buffers.sources[place, t], segment_states = channel * data.by_hop.shape[1] + hop, data.state[channel, hop:]
        for h in range(0, BLOCK_HOPS, LANES):
            store(states, h, add_integers(load(states, h), load(segment_states, h)))
        stored = spectra.start[template] + t * bins
        for k in range(0, bins, LANES):
            store(words, 2 * t * bins + k, load(spectra.words, stored + k))
        for k in range(0, bins, LANES):
            store(words, (2 * t + 1) * bins + k, times_i(load(spectra.words, stored + k)))


@kernel("void(f4[:, ::1], i8, i8[::1], f4[::1], i8, f4[::1])", leaf=True)
def _stack(by_hop: F32, first: int, sources: I64, words: F32, bins: int, stack: F32) -> None:
    """Sum one bin of a template's cross-spectra over the traces, in all hops of a block, and store the sums in `stack`.

    The template has `bins` bins, and the arrays are its rows of `EnvelopeBuffers`. `words` and `stack` begin at the bin
    in question, and the data's bin lies `first` elements after each of the `sources`.
    """
    for hop in range(0, BLOCK_HOPS, _HOPS_AT_ONCE):
        a = ai = b = bi = c = ci = d = di = splat(0)
        for trace in range(len(sources)):
            at, word, rotated = (
                first + hop + sources[trace],
                broadcast(words, 2 * bins * trace),
                broadcast(words, (2 * trace + 1) * bins),
            )
            x, y = load(by_hop, at), load(by_hop, at + LANES)
            a, ai, b, bi = dot(a, x, word), dot(ai, x, rotated), dot(b, y, word), dot(bi, y, rotated)
            if HAS_AVX512:
                x, y = load(by_hop, at + 2 * LANES), load(by_hop, at + 3 * LANES)
                c, ci, d, di = dot(c, x, word), dot(ci, x, rotated), dot(d, y, word), dot(di, y, rotated)
        store(stack, 2 * hop, to_floats(a))
        store(stack, 2 * hop + LANES, to_floats(ai))
        store(stack, 2 * hop + ROW, to_floats(b))
        store(stack, 2 * hop + ROW + LANES, to_floats(bi))
        if HAS_AVX512:
            store(stack, 2 * ROW, to_floats(c))
            store(stack, 2 * ROW + LANES, to_floats(ci))
            store(stack, 3 * ROW, to_floats(d))
            store(stack, 3 * ROW + LANES, to_floats(di))


@kernel("u8(EnvelopeBuffers, i8, i8, i8, i8, Envelope, Levels)", leaf=True)
def _high_hops(
    buffers: EnvelopeBuffers, place: int, template: int, traces: int, bins: int, envelope: Envelope, levels: Levels
) -> int:
    """Return an integer whose bit `h` is set if a template's envelope may reach the level of a peak in hop `h`.

    The envelope is that of the approximate correlation, and the level is the height at which the exact correlation is
    computed. The template's cross-spectra are in row `place` of the buffers.
    """
    states, lanes, high, state, least = buffers.states[place], buffers.lanes, 0, -1, 0.0
    for group in range(_GROUPS):
        for lane in range(LANES):
            if states[group * LANES + lane] != state:
                state = states[group * LANES + lane]
                least = _ROUNDING * levels_of(levels, template, traces, state)[1]
            lanes[LANES + lane] = least
        peak_power(
            buffers.stacks[place, group * ROW :], _BIN, bins, envelope.plan, buffers.rows, envelope.samples, lanes
        )
        high |= above(load(lanes, 0), load(lanes, LANES)) << group * LANES
    return high


@kernel("void(DataSpectra, Templates, TemplateSpectra, i8[::1], Envelope, Levels, EnvelopeBuffers, u8[::1])", leaf=True)
def discard_low_pairs(
    data: DataSpectra,
    templates: Templates,
    spectra: TemplateSpectra,
    chosen: I64,
    envelope: Envelope,
    levels: Levels,
    buffers: EnvelopeBuffers,
    pairs: U64,
) -> None:
    """Clear bit `h` of `pairs[template]` for each `chosen` template whose envelope is too low for a peak in hop `h`."""
    fold, bounds, bin_step = envelope.fold, templates.first_trace, _BIN // envelope.fold
    for first in range(0, len(chosen), len(buffers.stacks)):
        together, low, high = chosen[first : first + len(buffers.stacks)], 2**30, 0
        for place, template in enumerate(together):
            _prepare(data, templates, spectra, template, buffers, place)
            low, high = (
                min(low, spectra.first_bin[template]),
                max(high, spectra.first_bin[template] + spectra.bins[template]),
            )
        for k in range(low, high, fold):
            for place in range(len(together)):
                t = np.uint64(together[place])
                n, bins = np.uint64(k - spectra.first_bin[t]), spectra.bins[t]
                if n < np.uint64(bins):
                    sources = buffers.sources[place, : bounds[t + np.uint64(1)] - bounds[t]]
                    stack = buffers.stacks[place, n * np.uint64(bin_step) :]
                    _stack(
                        data.by_hop, (k - data.first_bin) * data.hops, sources, buffers.words[place, n:], bins, stack
                    )
        for place, template in enumerate(together):
            traces, bins = bounds[template + 1] - bounds[template], -(-spectra.bins[template] // fold)
            pairs[template] &= _high_hops(buffers, place, template, traces, bins, envelope, levels)
