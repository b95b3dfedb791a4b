"""This module computes the distances and correlations from which the paper's figures 6, 9, 10 and 14 are drawn."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.fft

from detector.core.compute.workers import Workers
from detector.core.config.schema import WINDOW_SAMPLES, Config
from detector.core.datatypes.arrays import C64, F32, F64, I64, U16
from detector.hashing import pairs
from detector.hashing.encoder import CODE_BITS
from detector.hashing.table import CodeTable
from detector.learning.discovery.index import Index
from detector.templates.coding import ALIGNED
from detector.templates.cutter import Cutter
from detector.templates.library import Library

NCC_BINS = 200
# The bins reach three times the band's high corner. Every fourth lag is computed, which is eight a period there.
_BINS, _LAGS = 96, 256
_PAIRS_A_DISTANCE, _SAMPLED_WINDOWS, _GROUP_WINDOWS = 1000, 6000, 16


class Sample(NamedTuple):
    """A sample holds pairs of templates, drawn evenly from each whole Hamming distance.

    A pair's weight is the number of pairs that it stands for.
    """

    distance: F64
    cc: F64
    weight: F64

    def correlation(self) -> float:
        """Return the weighted correlation coefficient between the pairs' `distance` and their `cc`."""
        moments = np.cov(self.distance, self.cc, aweights=self.weight)
        return float(moments[0, 1] / np.sqrt(moments[0, 0] * moments[1, 1]))


class Scan(NamedTuple):
    """A scan summarises the Hamming distances between every template and every data window."""

    counts: I64  # This counts the pairs at each distance, summed over the channels.
    template: I64  # This holds each window's nearest template.
    distance: F64  # This holds each window's distance from that template, averaged over the channels.


class Pairs:
    """This class compares templates and data windows by Hamming distance and by correlation.

    It suits only the simulated rig, where every template has every channel, without moveouts, and the record has no
    gaps.
    """

    def __init__(self, config: Config, library: Library, index: Index, cutter: Cutter) -> None:
        self._config, self._index, self._cutter, self._workers = config, index, cutter, Workers(config.threads)
        self.channels = len(library.channels)
        self._codes = library.code[:, ALIGNED].reshape(-1, self.channels)
        self._spectra = np.array([_spectra(library.waveform[library.traces(n)]) for n in range(len(library.ids))])
        entries = library.code[:, ALIGNED], library.template_of_trace, library.channel, 0 * library.channel
        self._table = CodeTable(*entries, self.channels)

    def of_templates(self, channels: slice) -> Sample:
        """Return a sample of pairs of templates for figure 6. Each channel is correlated at that channel's best lag."""
        codes, rng = self._codes[:, channels], np.random.default_rng(0)
        sums = np.concatenate([np.bitwise_count(codes[:n] ^ codes[n]).sum(1, np.uint16) for n in range(len(codes))])
        whole, firsts, parts = sums // codes.shape[1], np.cumsum([0, *range(len(codes))]), []
        for distance in np.flatnonzero(np.bincount(whole)):
            every = np.flatnonzero(whole == distance)
            chosen = rng.choice(every, min(len(every), _PAIRS_A_DISTANCE), replace=False)
            one = np.searchsorted(firsts, chosen, "right") - 1
            products = self._spectra[one, channels] * self._spectra[chosen - firsts[one], channels].conj()
            weights = np.full(len(chosen), len(every) / len(chosen))
            parts.append([sums[chosen] / codes.shape[1], _correlations(products).max(axis=2).mean(axis=1), weights])
        return Sample(*np.concatenate(parts, axis=1))

    def scan(self) -> Scan:
        """Compare the codes of every template with the codes of every data window, for figure 9a."""
        counts = np.zeros(CODE_BITS * self.channels + 1, np.int64)

        def nearest(windows: slice, sums: U16) -> I64:
            counts[:] += np.bincount(sums.ravel("K"), minlength=len(counts))
            return np.stack([sums.argmin(axis=1), sums.min(axis=1)])

        codes = np.asarray(self._index.codes)
        template, sums = np.concatenate(self._table.scan(codes, codes != pairs.NO_CODE, Workers(1), nearest), axis=1)
        return Scan(counts, template, sums / self.channels)

    def against_ncc(self) -> tuple[I64, F64]:
        """Return a histogram of pairs by distance (rows) and ncc (columns), and each data window's best ncc.

        The windows are spread over the record, for figures 9b and 9c. The correlation is circular, as in the paper's
        appendix.
        """
        windows = np.unique(np.linspace(1, len(self._index.codes) - 2, _SAMPLED_WINDOWS).astype(np.int64))
        templates = np.ascontiguousarray(self._spectra.transpose(2, 1, 0).conj()) / np.float32(self.channels)
        counts, best = np.zeros((CODE_BITS + 1, NCC_BINS), np.int64), []
        for some, spectra in self._windows(windows):
            products = np.ascontiguousarray(spectra.transpose(2, 0, 1)) @ templates
            ncc = np.array([_correlations(products[:, n].T).max(axis=1) for n in range(len(some))])
            sums = np.bitwise_count(self._index.codes[some][:, None] ^ self._codes).sum(axis=2, dtype=np.int64)
            cells = sums // self.channels * NCC_BINS + (ncc * NCC_BINS).astype(np.int64).clip(0, NCC_BINS - 1)
            counts += np.bincount(cells.ravel(), minlength=counts.size).reshape(counts.shape)
            best.append(ncc.max(axis=1))
        return counts, np.concatenate(best)

    def lag_mads(self, windows: I64, templates: I64) -> F64:
        """Return, for each window and its template, the MAD in seconds of the channels' best lags, for figure 10."""
        spectra = np.concatenate([part for _, part in self._windows(windows)])
        lags = _correlations(spectra * self._spectra[templates].conj(), WINDOW_SAMPLES).argmax(axis=2)
        half = WINDOW_SAMPLES // 2
        apart = abs((lags[:, :, None] - lags[:, None] + half) % WINDOW_SAMPLES - half)  # The lags lie on a circle.
        return np.asarray(np.median(apart, axis=2).min(axis=1) / self._config.sampling_rate)

    def nearest_windows(self) -> tuple[I64, F64]:
        """Return each data window's nearest window that does not overlap it, and their distance, for figure 14."""
        found, codes = pairs.Nearest(len(self._index.codes)), self._index.codes
        apart = WINDOW_SAMPLES // self._config.hop_samples
        found.search(codes, pairs.tiles(len(codes), apart), self._workers, lambda count: None)
        windows, others, sums = found.pairs()
        firsts = np.unique(windows, return_index=True)[1]
        return others[firsts].astype(np.int64), sums[firsts] / self.channels

    def _windows(self, windows: I64) -> Iterator[tuple[I64, C64]]:
        starts = np.repeat(self._index.hops(windows)[:, None] * self._config.hop_samples, self.channels, axis=1)
        for rows, cuts in self._cutter.cut(starts, 0, WINDOW_SAMPLES):
            for first in range(0, len(rows), _GROUP_WINDOWS):
                group = slice(first, first + _GROUP_WINDOWS)
                yield windows[rows[group]], _spectra(np.nan_to_num(cuts[group]))


def _spectra(waveforms: F32) -> C64:
    return np.array(scipy.fft.rfft(waveforms / np.linalg.norm(waveforms, axis=-1, keepdims=True))[..., :_BINS])


def _correlations(products: C64, lags: int = _LAGS) -> F32:
    return np.asarray(scipy.fft.irfft(products, lags) * np.float32(lags / WINDOW_SAMPLES))
