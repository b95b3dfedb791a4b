"""Naoi and Hirano's search (their section 4): the hash decides, and correlation only checks the channels' lags."""

import logging

import numpy as np
import scipy.fft

from detector.core.compute.workers import Workers
from detector.core.config.schema import Config
from detector.core.datatypes.arrays import F64, I64, U16, U64, Bool
from detector.hashing.table import CodeTable
from detector.search.block import Block
from detector.search.codes import StreamCodes
from detector.search.exact import ExactStage, Matches
from detector.search.geometry import PAPER_LAG_SAMPLES, Geometry
from detector.templates.coding import ALIGNED, code_lags
from detector.templates.library import Library

log = logging.getLogger(__name__)

_MAD_PERIODS = 0.45  # Of the band's high corner: the paper's 1.5 microseconds at 300 kHz.


class PaperSearch:
    def __init__(
        self, config: Config, library: Library, geometry: Geometry, workers: Workers, exact: ExactStage
    ) -> None:
        self._library, self._geometry, self._exact = library, geometry, exact
        self._workers, self._min_channels = workers, config.detection.min_channels
        mean, deviation = library.calibration.mean, library.calibration.deviation
        self._limit = mean - config.search.paper_deviations * deviation
        if self._limit <= 0:
            cause = f"its distances have the mean {mean:g} and the deviation {deviation:g}"
            log.warning("%s: mode paper can find nothing: %s; lower search.paper_deviations", library.name, cause)
        self._most_mad = (config.search.paper_mad or _MAD_PERIODS / config.band[1]) * config.sampling_rate
        lags = code_lags(library.offset, geometry.hop)
        entries = library.code[:, ALIGNED], library.template_of_trace, library.channel, lags
        self._table = CodeTable(*entries, len(library.channels))

    def __call__(self, block: Block, codes: StreamCodes) -> tuple[Matches, I64]:
        """The matches, and how many templates got any correlation in each hop."""
        geometry = self._geometry
        templates, sums, means = self._nearest(block, *codes.of(block, self._table.most_lag, geometry.lead_hops))
        candidates = block.active & (means < self._limit)
        with block.timing("exact"):
            block.normalise_all()
            earliest = (np.arange(block.hops) + geometry.lead_hops) * geometry.hop - PAPER_LAG_SAMPLES
            lags = {hop: self._lag(block, templates[hop], earliest[hop]) for hop in np.flatnonzero(candidates)}
            hops = np.array([hop for hop, lag in lags.items() if lag is not None], np.int64)
            positions = earliest[hops] + np.array([lags[hop] for hop in hops], np.int64)
            found = self._exact.within(block, np.column_stack([templates[hops], positions, positions + 1]))
            matches = self._exact.passing(block, found._replace(merit=-means[hops], hamming=sums[hops]), any_ncc=True)
        return matches, candidates.astype(np.int64)

    def _nearest(self, block: Block, codes: U64, live: Bool) -> tuple[I64, I64, F64]:
        """Each hop's nearest template, with its distance summed over the live channels and averaged over them."""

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
        spectra = scipy.fft.rfft(np.nan_to_num(block.recorded[channels, places]).astype(np.float64), 2 * count)
        products = scipy.fft.irfft(spectra * scipy.fft.rfft(library.waveform[traces], 2 * count).conj())
        norms = block.inverse_norms[channels, places[:, :count]]
        lags = np.where(norms > 0, products[:, :count] * norms, -np.inf).argmax(axis=1)[norms.any(axis=1)]
        if len(lags) < self._min_channels or np.median(abs(lags - np.median(lags))) >= self._most_mad:
            return None
        return int(np.median(lags))
