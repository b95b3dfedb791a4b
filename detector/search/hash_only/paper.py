"""This module implements mode `paper`, the search in section 4 of Naoi and Hirano's paper.

The Hamming distance decides what is a match, and correlation only checks that the channels' lags agree.
"""

import logging

import numpy as np
import scipy.fft

from detector.core.compute.workers import Workers
from detector.core.config.schema import Config
from detector.core.datatypes.arrays import F64, I64, U16, U64, Bool
from detector.hashing.table import CodeTable
from detector.search.block import Block
from detector.search.exact import ExactStage, Matches
from detector.search.geometry import Geometry
from detector.search.hash_only.extent import PAPER_LAG_SAMPLES
from detector.search.plan import HashPlan
from detector.search.stage import MatchStage, StreamCodes
from detector.templates.coding import ALIGNED, code_lags
from detector.templates.library import Library

log = logging.getLogger(__name__)

# The lags may scatter by this many periods of the band's high corner: the paper's 1.5 microseconds at 300 kHz.
_MAD_PERIODS = 0.45


class PaperSearch(MatchStage):
    """This stage takes each hop's nearest template as a match if the codes are close and the channels' lags agree."""

    def __init__(self, config: Config, library: Library, geometry: Geometry, workers: Workers) -> None:
        self._library, self._geometry, self._exact = library, geometry, ExactStage(config, library, workers)
        self.plan = HashPlan("mode paper", prunes_all=True)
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
            found = found._replace(merit=-means[hops], hamming=sums[hops])
            matches = found.where(self._exact.has_enough_data(block, found))
        return matches, candidates.astype(np.int64)

    def _nearest(self, block: Block, codes: U64, live: Bool) -> tuple[I64, I64, F64]:
        """Return each hop's nearest template, and the sum and the mean of its distances over the live channels."""

        def nearest(hops: slice, distances: U16) -> F64:
            shared = self._table.shared(live[hops.start : hops.stop + self._table.most_lag])
            means = np.where(shared >= self._min_channels, distances / np.maximum(shared, 1), np.inf)
            chosen = np.arange(len(means)), means.argmin(axis=1)
            return np.stack([chosen[1], distances[chosen], means[chosen]])

        with block.timing("hamming"):
            templates, sums, means = np.concatenate(self._table.scan(codes, live, self._workers, nearest), axis=1)
        return templates.astype(np.int64), sums.astype(np.int64), means

    def _lag(self, block: Block, template: int, earliest: int) -> int | None:
        """Return the median of the lags at which a template's channels correlate best, in samples after `earliest`.

        Return None if too few channels are live, or if their lags scatter too much.
        """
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
