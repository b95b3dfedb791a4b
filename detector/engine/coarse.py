"""The coarse pass: an estimate of the envelope of a pair's network correlation, at a small part of its cost.

Each channel is divided by its running norm beforehand, so the channels can be summed in the frequency domain,
with moveouts as phase ramps. Only the bins in which the templates have energy are kept. One short complex inverse
FFT a pair then gives the analytic signal, whose modulus is smooth enough to be sampled sparsely.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft

from detector.arrays import C64, F32, I64, U8, Bool
from detector.config import Config
from detector.engine.block import Block, Spans
from detector.engine.geometry import Geometry
from detector.jit import kernel
from detector.library.library import Library
from detector.workers import Workers

# Of the threshold: a peak of the envelope this high gets the exact correlation. Sampling the envelope can lose
# 17% of a peak, at worst, and the bins that are left out 4%.
PASS_SHARE = 0.75
_ENERGY_LEFT_OUT = 0.02  # On each side, of the templates' mean spectrum.
_OVERSAMPLING = 1.5
_CHUNK_PAIRS = 128
_TILE_HOPS = 8
_DEAD, _PARTLY_LIVE, _LIVE = 0, 1, 2


class Spectra(NamedTuple):
    bins: F32  # [hop, channel, real or imaginary, bin]
    state: U8  # [hop, channel]


class CoarsePass:
    def __init__(self, library: Library, config: Config, geometry: Geometry, workers: Workers) -> None:
        self._library, self._geometry, self._workers = library, geometry, workers
        self._least = PASS_SHARE * config.detection.threshold
        self._min_channels = config.detection.min_channels
        self._size = scipy.fft.next_fast_len(geometry.coarse_span, real=True)
        self._band = self._choose_bins(config)
        bins = np.arange(self._band.start, self._band.stop)
        self._short_size = scipy.fft.next_fast_len(round(_OVERSAMPLING * len(bins)), real=True)
        self._stride = self._size / self._short_size
        self._lag, remainder = np.divmod(library.offset, geometry.hop)
        self._bins = np.empty((len(library.waveform), 2, len(bins)), np.float32)
        period = np.empty(len(library.waveform))
        turns = np.exp(2j * np.pi * np.arange(self._size) / self._size).astype(np.complex64)

        def transform(part: slice) -> None:
            conjugate = scipy.fft.rfft(library.waveform[part], self._size)[:, self._band].conj() * (2 / self._size)
            if remainder[part].any():
                conjugate *= turns[remainder[part, None] * bins % self._size]
            self._bins[part, 0], self._bins[part, 1] = conjugate.real, conjugate.imag
            power = np.abs(conjugate) ** 2 + 1e-30
            period[part] = self._size * power.sum(axis=1) / np.maximum((power * bins).sum(axis=1), 1e-30)

        workers.map(transform, len(library.waveform), 128)
        # The correlation peaks within half a period of its envelope, and that within half a stride of a sample.
        mean_period = np.add.reduceat(period, library.first_trace[:-1]) / np.diff(library.first_trace)
        self._radius = np.ceil((mean_period + self._stride) / 2).astype(np.int64)

    def _choose_bins(self, config: Config) -> slice:
        """The pass band, and as much of the filter's skirts as coloured data makes matter."""
        waveforms = self._library.waveform
        power = (np.abs(scipy.fft.rfft(waveforms[:: len(waveforms) // 1024 + 1], self._size)) ** 2).sum(axis=0)
        low, high = np.searchsorted(np.cumsum(power) / power.sum(), [_ENERGY_LEFT_OUT, 1 - _ENERGY_LEFT_OUT])
        corners = np.array(config.band) * self._size / config.sampling_rate
        first, stop = int(min(low, corners[0])), int(max(high, corners[1])) + 1
        whole_vectors = -(-(stop - first) // 16) * 16
        return slice(first, min(first + whole_vectors, len(power)))

    def transform(self, block: Block) -> Spectra:
        geometry, channels = self._geometry, len(block.samples)
        hops = block.hops + geometry.coarse_lag
        spectra = Spectra(
            np.empty((hops, channels, 2, self._bins.shape[2]), np.float32), np.empty((hops, channels), np.uint8)
        )

        def run(part: slice) -> None:
            levelled = np.empty((part.stop - part.start, channels, self._size), np.float32)
            shape = part.start, geometry.hop, geometry.coarse_span, geometry.length
            _level(block.samples, block.weights, *shape, levelled, spectra.state[part])
            bins = scipy.fft.rfft(levelled, overwrite_x=True)[..., self._band]
            spectra.bins[part, :, 0], spectra.bins[part, :, 1] = bins.real, bins.imag

        self._workers.map(run, hops, 8, least=4)
        return spectra

    def search(self, spectra: Spectra, chosen: Bool) -> Spans:
        """The spans around the high peaks of the envelopes of the chosen [hop, template] pairs."""
        library, hop = self._library, self._geometry.hop
        traces = library.first_trace, library.channel, self._lag, self._bins
        all_hops, all_templates = _in_tiles(chosen)

        def run(part: slice) -> I64:
            hops, templates = all_hops[part], all_templates[part]
            stacks = np.empty((len(hops), self._short_size), np.complex64)
            _stack(spectra.bins, spectra.state, *traces, hops, templates, self._min_channels, stacks)
            analytic = scipy.fft.ifft(stacks, norm="forward", overwrite_x=True)
            return _peaks(analytic, hops, templates, self._radius, hop, self._stride, self._least)

        return Spans.of_rows(self._workers.map(run, len(all_hops), _CHUNK_PAIRS, least=_CHUNK_PAIRS))


@kernel("i8[:, ::1](b1[:, ::1])")
def _in_tiles(chosen: Bool) -> I64:
    """The pairs' hops and templates, ordered so that a few hops' spectra stay in the cache while the templates pass."""
    pairs, count = np.empty((2, np.count_nonzero(chosen)), np.int64), 0
    for first in range(0, len(chosen), _TILE_HOPS):
        for template in range(chosen.shape[1]):
            for hop in range(first, min(first + _TILE_HOPS, len(chosen))):
                if chosen[hop, template]:
                    pairs[0, count], pairs[1, count] = hop, template
                    count += 1
    return pairs


@kernel("void(f4[:, ::1], f4[:, ::1], i8, i8, i8, i8, f4[:, :, ::1], u1[:, ::1])")
def _level(
    samples: F32, weights: F32, first_hop: int, hop: int, span: int, length: int, levelled: F32, state: U8
) -> None:
    """Give each sample the highest weight of its hop's windows that hold it.

    No window then weighs a sample less than the exact correlation does. The window centred on the sample would
    lose small events that come just before or after a large one.
    """
    windows = span - length + 1
    # The running maxima, forwards and backwards, within stretches of one template length.
    rising, falling = np.zeros(span, np.float32), np.zeros(span, np.float32)
    for h in range(len(levelled)):
        for channel in range(len(samples)):
            start, out = (first_hop + h) * hop, levelled[h, channel]
            values, scales, live = samples[channel, start:], weights[channel, start:], 0
            for n in range(windows):
                live += scales[n] > 0
            state[h, channel] = _LIVE if live == windows else _PARTLY_LIVE if live else _DEAD
            for first in range(0, windows, length):
                stretch, size = scales[first:], min(length, windows - first)
                up, down = rising[first : first + length], falling[first + length - 1 :]
                forwards = backwards = np.float32(0)
                for n in range(size):
                    back = np.uint64(size - 1 - n)
                    up[n] = forwards = max(forwards, stretch[n])
                    down[back] = backwards = max(backwards, stretch[back])
                up[size:] = forwards
            for n in range(span):
                out[n] = values[n] * max(rising[n], falling[n])
            out[span:] = 0


@kernel(
    "void(f4[:, :, :, ::1], u1[:, ::1], i8[::1], i8[::1], i8[::1], f4[:, :, ::1], i8[::1], i8[::1], i8, c8[:, ::1])",
    reorder=True,
)
def _stack(
    data: F32,
    state: U8,
    first_trace: I64,
    channels: I64,
    lags: I64,
    conjugates: F32,
    hops: I64,
    templates: I64,
    min_channels: int,
    stacks: C64,
) -> None:
    """The mean cross-spectrum. A channel that is live for only a part of the hop adds, but does not dilute."""
    bins = data.shape[3]
    real, imaginary = np.empty(bins, np.float32), np.empty(bins, np.float32)
    for pair in range(len(hops)):
        for k in range(bins):
            real[k] = imaginary[k] = 0
        live = usable = 0
        for trace in range(first_trace[templates[pair]], first_trace[templates[pair] + 1]):
            h, channel = hops[pair] + lags[trace], channels[trace]
            live += state[h, channel] == _LIVE
            usable += state[h, channel] != _DEAD
            for k in range(bins):
                a, b = data[h, channel, 0, k], data[h, channel, 1, k]
                c, d = conjugates[trace, 0, k], conjugates[trace, 1, k]
                real[k] += a * c - b * d
                imaginary[k] += a * d + b * c
        scale = np.float32(1 / max(live, min_channels) if usable >= min_channels else 0)
        out = stacks[pair].view(np.float32)
        for k in range(bins):
            out[2 * k], out[2 * k + 1] = real[k] * scale, imaginary[k] * scale
        out[2 * bins :] = 0


@kernel("i8[:, ::1](c8[:, ::1], i8[::1], i8[::1], i8[::1], i8, f8, f8)")
def _peaks(analytic: C64, hops: I64, templates: I64, radius: I64, hop: int, stride: float, least: float) -> I64:
    """Rows of (template, start, stop) around each peak, kept inside the pair's hop and joined where they touch."""
    count = min(int(hop / stride + 0.5) + 1, analytic.shape[1])
    power = np.zeros(count + 2, np.float32)
    spans, found = np.empty((len(hops) * count, 3), np.int64), 0
    for pair in range(len(hops)):
        high = 0
        for k in range(count):
            value = analytic[pair, k]
            power[k + 1] = value.real * value.real + value.imag * value.imag
            high += power[k + 1] >= least * least
        if not high:
            continue
        template, origin, first = templates[pair], hops[pair] * hop, found
        for k in range(count):
            if power[k + 1] >= least * least and power[k + 1] >= power[k] and power[k + 1] > power[k + 2]:
                centre = int(k * stride + 0.5)
                start = origin + max(0, centre - radius[template])
                stop = origin + min(hop, centre + radius[template] + 1)
                if found == first or start > spans[found - 1, 2]:
                    spans[found, 0], spans[found, 1] = template, start
                    found += 1
                spans[found - 1, 2] = stop
    return spans[:found].copy()
