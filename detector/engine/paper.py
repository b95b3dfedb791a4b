"""Naoi and Hirano's search (their section 4): the hash decides, and correlation only checks the channels' lags."""

import logging

import numpy as np
import scipy.fft

from detector.arrays import F64, I64, U16
from detector.config import Config
from detector.engine.block import Block, Spans
from detector.engine.exact import Matches, correlate
from detector.engine.geometry import PAPER_LAG_SAMPLES, Geometry
from detector.hashing.encoder import Encoder
from detector.hashing.table import CodeTable
from detector.library.coding import ALIGNED, code_lags
from detector.library.library import Library
from detector.workers import Workers

log = logging.getLogger(__name__)

_MAD_PERIODS = 0.45  # Of the band's high corner: the paper's 1.5 microseconds at 300 kHz.


class PaperSearch:
    def __init__(
        self, config: Config, library: Library, geometry: Geometry, encoder: Encoder, workers: Workers
    ) -> None:
        self._library, self._geometry, self._encoder = library, geometry, encoder
        self._workers, self._rules, self._min_channels = workers, config.detection, config.detection.min_channels
        mean, deviation = library.calibration.mean, library.calibration.deviation
        self._limit = mean - config.search.paper_deviations * deviation
        if self._limit <= 0:
            cause = f"its distances have the mean {mean:g} and the deviation {deviation:g}"
            log.warning("%s: mode paper can find nothing: %s; lower search.paper_deviations", library.name, cause)
        self._most_mad = (config.search.paper_mad or _MAD_PERIODS / config.band[1]) * config.sampling_rate
        lags = code_lags(library.offset, geometry.hop)
        entries = library.code[:, ALIGNED], library.template_of_trace, library.channel, lags
        self._table = CodeTable(*entries, len(library.channels))

    def __call__(self, block: Block) -> tuple[Matches, I64]:
        """The matches, and how many templates got any correlation in each hop."""
        geometry = self._geometry
        templates, sums, means = self._nearest(block)
        candidates = block.active & (means < self._limit)
        with block.timing("exact"):
            earliest = (np.arange(block.hops) + geometry.lead_hops) * geometry.hop - PAPER_LAG_SAMPLES
            lags = {hop: self._lag(block, templates[hop], earliest[hop]) for hop in np.flatnonzero(candidates)}
            hops = np.array([hop for hop, lag in lags.items() if lag is not None], np.int64)
            positions = earliest[hops] + np.array([lags[hop] for hop in hops], np.int64)
            spans = Spans(templates[hops], positions, positions + 1)
            matches = correlate(block, spans, self._library, self._rules, self._workers, any_ncc=True)
        hops = hops[matches.span]
        return matches._replace(merit=-means[hops], hamming=sums[hops]), candidates.astype(np.int64)

    def _nearest(self, block: Block) -> tuple[I64, I64, F64]:
        """Each hop's nearest template, with its distance summed over the live channels and averaged over them."""
        with block.timing("encode"):
            windows = block.windows(self._geometry, block.hops + self._table.most_lag, self._geometry.lead_hops)
            codes, live = self._encoder.encode(windows.swapaxes(0, 1), self._workers)

        def nearest(hops: slice, distances: U16) -> F64:
            shared = self._table.shared(live[hops.start : hops.stop + self._table.most_lag])
            means = np.where(shared >= self._min_channels, distances / np.maximum(shared, 1), np.inf)
            chosen = np.arange(len(means)), means.argmin(axis=1)
            return np.stack([chosen[1], distances[chosen], means[chosen]])

        with block.timing("hamming"):
            templates, sums, means = np.concatenate(self._table.scan(codes, live, self._workers, nearest), axis=1)
        return templates.astype(np.int64), sums.astype(np.int64), means

    def _lag(self, block: Block, template: int, earliest: int) -> int | None:
        """The median of the lags at which the channels correlate best, if they agree closely enough."""
        library, count = self._library, 2 * PAPER_LAG_SAMPLES
        traces = library.traces(template)
        places = earliest + library.offset[traces, None] + np.arange(count + self._geometry.length - 1)
        channels = library.channel[traces, None]
        spectra = scipy.fft.rfft(block.samples[channels, places].astype(np.float64), 2 * count)
        products = scipy.fft.irfft(spectra * scipy.fft.rfft(library.waveform[traces], 2 * count).conj())
        weights = block.weights[channels, places[:, :count]]
        lags = np.where(weights > 0, products[:, :count] * weights, -np.inf).argmax(axis=1)[weights.any(axis=1)]
        if len(lags) < self._min_channels or np.median(abs(lags - np.median(lags))) >= self._most_mad:
            return None
        return int(np.median(lags))
