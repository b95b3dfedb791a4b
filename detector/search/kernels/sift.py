"""The coherent pass over a whole block: sum a template's cross-spectra in all hops at once, and take the envelopes.

Hops lie in the lanes, so a moveout is an offset of the load, and nothing is transposed before the inverse FFT. This
only discards the pairs in which `find_peaks` would find nothing: the sums are of integers, and so the same in both.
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
_HOPS_AT_ONCE = 64 if HAS_AVX512 else 32  # Their sums must stay in registers.
_BIN = _GROUPS * ROW + LANES  # With a spare vector, so that bins fall into different cache sets. Any fold divides it.
_ROUNDING = 0.998  # `find_peaks` rounds its transform differently.


@record("f4[:, ::1]", "f4[:, ::1]", "i8[:, ::1]", "i4[:, ::1]", "f4[::1]", "f4[::1]")
class Tile(NamedTuple):
    """Room for a few templates, which use each bin of the data while it is in the first-level cache."""

    stacks: F32  # [template] then [bin, group of hops] rows of the sums over the traces
    words: F32  # [template] each trace's bins, and then those times i
    sources: I64  # [template, trace] where in `DataSpectra.by_hop` the trace meets the first bin and hop
    states: I32  # [template, hop] the sum of its segments'
    rows: F32  # Of one envelope's transform.
    lanes: F32  # Two vectors of scratch.

    @classmethod
    def of(cls, templates: int, envelope: Envelope, most_traces: int, most_words: int) -> "Tile":
        size = len(envelope.plan.places)
        return cls(
            aligned(templates * (size * _BIN + LANES), zeros=False).reshape(templates, -1),
            np.empty((templates, 2 * most_words + LANES), np.float32),
            np.empty((templates, most_traces), np.int64),
            np.empty((templates, BLOCK_HOPS), np.int32),
            aligned(size * ROW, zeros=False),
            aligned(2 * LANES),
        )


@kernel("void(DataSpectra, Templates, TemplateSpectra, i8, Tile, i8)", leaf=True)
def _prepare(
    data: DataSpectra, templates: Templates, spectra: TemplateSpectra, template: int, tile: Tile, place: int
) -> None:
    """Fill the `words`, `sources` and `states` of one `place` of the tile for a template."""
    bins, first, words, states = (
        spectra.bins[template],
        templates.first_trace[template],
        tile.words[place],
        tile.states[place],
    )
    states[:] = 0
    for t in range(templates.first_trace[template + 1] - first):
        channel, hop = templates.channel[first + t], spectra.moveout[first + t]
        tile.sources[place, t], own = channel * data.by_hop.shape[1] + hop, data.state[channel, hop:]
        for h in range(0, BLOCK_HOPS, LANES):
            store(states, h, add_integers(load(states, h), load(own, h)))
        stored = spectra.start[template] + t * bins
        for k in range(0, bins, LANES):
            store(words, 2 * t * bins + k, load(spectra.words, stored + k))
        for k in range(0, bins, LANES):
            store(words, (2 * t + 1) * bins + k, times_i(load(spectra.words, stored + k)))


@kernel("void(f4[:, ::1], i8, i8[::1], f4[::1], i8, f4[::1])", leaf=True)
def _stack(by_hop: F32, first: int, sources: I64, words: F32, bins: int, stack: F32) -> None:
    """Sum one bin of a template of so many `bins`, in all hops. The arrays are as in `Tile`.

    `words` and `stack` begin at that bin, and the data's lies `first` after each source.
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


@kernel("u8(Tile, i8, i8, i8, i8, Envelope, Levels)", leaf=True)
def _high_hops(
    tile: Tile, place: int, template: int, traces: int, bins: int, envelope: Envelope, levels: Levels
) -> int:
    """The bits of the hops in which the envelope of the template at this `place` of the tile may be high enough."""
    states, lanes, high, state, least = tile.states[place], tile.lanes, 0, -1, 0.0
    for group in range(_GROUPS):
        for lane in range(LANES):
            if states[group * LANES + lane] != state:
                state = states[group * LANES + lane]
                least = _ROUNDING * levels_of(levels, template, traces, state)[1]
            lanes[LANES + lane] = least
        peak_power(tile.stacks[place, group * ROW :], _BIN, bins, envelope.plan, tile.rows, envelope.samples, lanes)
        high |= above(load(lanes, 0), load(lanes, LANES)) << group * LANES
    return high


@kernel("void(DataSpectra, Templates, TemplateSpectra, i8[::1], Envelope, Levels, Tile, u8[::1])", leaf=True)
def sift(
    data: DataSpectra,
    templates: Templates,
    spectra: TemplateSpectra,
    some: I64,
    envelope: Envelope,
    levels: Levels,
    tile: Tile,
    pairs: U64,
) -> None:
    """Of `some` templates, clear the bits in `pairs[template]` of the hops that hold no peak."""
    fold, bounds, bin_step = envelope.fold, templates.first_trace, _BIN // envelope.fold
    for first in range(0, len(some), len(tile.stacks)):
        own, low, high = some[first : first + len(tile.stacks)], 2**30, 0
        for place, template in enumerate(own):
            _prepare(data, templates, spectra, template, tile, place)
            low, high = (
                min(low, spectra.first_bin[template]),
                max(high, spectra.first_bin[template] + spectra.bins[template]),
            )
        for k in range(low, high, fold):
            for place in range(len(own)):
                t = np.uint64(own[place])
                n, bins = np.uint64(k - spectra.first_bin[t]), spectra.bins[t]
                if n < np.uint64(bins):
                    sources = tile.sources[place, : bounds[t + np.uint64(1)] - bounds[t]]
                    stack = tile.stacks[place, n * np.uint64(bin_step) :]
                    _stack(data.by_hop, (k - data.first_bin) * data.hops, sources, tile.words[place, n:], bins, stack)
        for place, template in enumerate(own):
            traces, bins = bounds[template + 1] - bounds[template], -(-spectra.bins[template] // fold)
            pairs[template] &= _high_hops(tile, place, template, traces, bins, envelope, levels)
