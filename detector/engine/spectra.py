"""The spectra that the coarse pass multiplies: the templates' and the data's, in the pass band only.

A bin is two bfloat16 in one uint32. That is precise to 0.4%, and halves what has to come from memory.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from detector.arrays import C64, F32, F64, I64, U8, U32
from detector.config import Config
from detector.engine.block import Block
from detector.engine.geometry import Geometry
from detector.engine.lanes import LANES, aligned
from detector.jit import kernel
from detector.library.library import Library
from detector.workers import Workers

DEAD, PARTLY_LIVE, LIVE = 0, 1, 2
_ENERGY_LEFT_OUT = 0.02  # On each side, of the templates' mean spectrum.


class DataSpectra(NamedTuple):
    bins: U32  # [hop, channel, bin]
    state: U8  # [hop, channel]


class Spectra:
    def __init__(self, library: Library, config: Config, geometry: Geometry, workers: Workers) -> None:
        self._geometry, self._workers = geometry, workers
        self.size = _fast_size(max(geometry.coarse_span, 4 * LANES))
        self._first_bin, self.bins = _choose_bins(library.waveform, config, self.size)
        self.lags, remainders = np.divmod(library.offset, geometry.hop)
        self.templates = _words(len(library.waveform), self.bins)  # [trace, bin] conjugate, with the moveout
        self.periods = np.empty(len(library.waveform))  # [trace] in samples, of its mean frequency
        turns = np.exp(2j * np.pi * np.arange(self.size) / self.size).astype(np.complex64) * np.float32(2 * self.size)

        def transform(part: slice) -> None:
            spectra = _rfft(library.waveform[part], self.size)
            _conjugate(spectra, self._first_bin, self.bins, remainders[part], turns, self.periods[part])
            _pack(spectra.view(np.uint32), self._first_bin, self.templates[part])

        workers.map(transform, len(library.waveform), 64)

    def of(self, block: Block) -> DataSpectra:
        geometry, channels = self._geometry, len(block.samples)
        hops = block.hops + geometry.coarse_lag
        bins, state = _words(hops * channels, self.bins), np.empty((hops, channels), np.uint8)

        def run(part: slice) -> None:
            levelled = np.empty((part.stop - part.start, channels, self.size), np.float32)
            shape = part.start, geometry.hop, geometry.coarse_span, geometry.length
            _level(block.samples, block.weights, *shape, levelled, state[part])
            spectra = _rfft(levelled.reshape(-1, self.size), self.size)
            _pack(spectra.view(np.uint32), self._first_bin, bins[part.start * channels : part.stop * channels])

        self._workers.map(run, hops, max(1, 64 // channels), least=4)
        return DataSpectra(bins.reshape(hops, channels, -1), state)


def thinned_bins(bins: int, step: int) -> int:
    return -(-bins // (step * LANES)) * LANES


def thinned(spectra: U32, step: int) -> U32:
    """Every so many bins of the last axis, with zeros up to a whole vector."""
    if step == 1:
        return spectra
    *shape, bins = spectra.shape
    kept = _words(math.prod(shape), thinned_bins(bins, step)).reshape(*shape, -1)
    kept[..., : -(-bins // step)] = spectra[..., ::step]
    return kept


def _fast_size(least: int) -> int:
    """The next number with no prime factors but 2, 3 and 5."""
    return next(size for size in itertools.count(least) if pow(30, 64, size) == 0)


def _rfft(rows: F32, size: int) -> C64:
    """Each row's spectrum over `size`. Importing scipy.fft would take a twentieth of a short replay.

    NumPy's is as fast only if it scales, which keeps it in single precision, and does not have to pad.
    """
    padded = rows
    if rows.shape[1] < size:
        padded = np.zeros((len(rows), size), np.float32)
        padded[:, : rows.shape[1]] = rows
    return np.asarray(np.fft.rfft(padded, norm="forward"), np.complex64)


def _words(rows: int, bins: int) -> U32:
    return aligned(rows * bins).view(np.uint32).reshape(rows, bins)


def _choose_bins(waveforms: F32, config: Config, size: int) -> tuple[int, int]:
    """The first and the number: the pass band, and as much of the filter's skirts as coloured data makes matter."""
    power = (np.abs(_rfft(waveforms[:: len(waveforms) // 1024 + 1], size)) ** 2).sum(axis=0)
    low, high = np.searchsorted(np.cumsum(power) / power.sum(), [_ENERGY_LEFT_OUT, 1 - _ENERGY_LEFT_OUT])
    corners = np.array(config.band) * size / config.sampling_rate
    first, stop = int(min(low, corners[0])), int(max(high, corners[1])) + 1
    return first, -(-(stop - first) // LANES) * LANES


@kernel("void(c8[:, ::1], i8, i8, i8[::1], c8[::1], f8[::1])", reorder=True)
def _conjugate(spectra: C64, first: int, bins: int, shifts: I64, turns: C64, periods: F64) -> None:
    for trace in range(len(spectra)):
        turn, total, moment = shifts[trace] * first % len(turns), 1e-30, 1e-30
        for k in range(first, min(first + bins, spectra.shape[1])):
            value = spectra[trace, k]
            power = value.real * value.real + value.imag * value.imag
            total, moment = total + power, moment + power * k
            spectra[trace, k] = value.conjugate() * turns[turn]
            turn += shifts[trace]
            turn -= len(turns) * (turn >= len(turns))
        periods[trace] = len(turns) * total / max(moment, total)


@kernel("void(u4[:, ::1], i8, u4[:, ::1])")
def _pack(spectra: U32, first: int, packed: U32) -> None:
    """`spectra` holds the bits of complex64 values. Bins past its end stay as they are."""
    for row in range(len(spectra)):
        parts = spectra[row, 2 * first :]
        for k in range(min(packed.shape[1], len(parts) // 2)):
            # The real part is read with the imaginary one as its last bits, so it is rounded for that.
            low = np.int64(parts[2 * k + 1] + 0x8000) >> 16
            size = np.maximum(np.int64(parts[2 * k] & 0x7FFFFFFF), 0x00810000)  # No denormal number: it may be slow.
            packed[row, k] = parts[2 * k] & 0x80000000 | (size - low + 0x8000) & 0x7FFF0000 | low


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
            state[h, channel] = LIVE if live == windows else PARTLY_LIVE if live else DEAD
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
