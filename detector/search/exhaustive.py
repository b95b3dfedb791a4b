"""This module holds the plain matched filter of mode `exhaustive`, which tries every template at every position.

Correlation by FFT is fast, but beside a large event its rounding error can exceed the noise's correlation. So the FFT
only nominates: a position goes to the exact stage if its value plus its error bound is over the threshold.
"""

import numpy as np
import scipy.fft

from detector.core.compute.workers import Workers
from detector.core.config.schema import Config
from detector.core.datatypes.arrays import I64
from detector.search.block import Block
from detector.search.exact import ExactStage, Matches
from detector.search.geometry import Geometry
from detector.search.kernels.exhaustive import BlockSpectra, CorrelationBuffers, passing_spans, sum_correlations
from detector.search.kernels.fft import ROW, fast_size, fft_plan
from detector.search.kernels.lanes import LANES, aligned
from detector.search.kernels.templates import Templates
from detector.search.plan import HashPlan
from detector.search.stage import MatchStage, StreamCodes
from detector.templates.library import Library

_LONGEST_TRANSFORM = 2048  # Three buffers of this many rows fit a second-level cache of 1 MB.
# This bounds a float32 FFT correlation's error at any lag, as a share of the norm of all that was transformed.
_FFT_ERROR = 2e-6
_SLACK = 1e-4  # This allows for the rounding of the sum over channels, and of the exact correlation itself.


class ExhaustiveSearch(MatchStage):
    """This stage finds matches by correlating every template at every position of a block, without the hash."""

    def __init__(self, config: Config, library: Library, geometry: Geometry, workers: Workers) -> None:
        self._geometry, self._workers, self._min_channels = geometry, workers, config.detection.min_channels
        self._templates, self._slots, self._order = Templates.of(library), library.slots, library.by_neighbourhood()
        self._thresholds = (library.thresholds(config.detection) - _SLACK).astype(np.float32)
        self._exact, self.plan = ExactStage(config, library, workers), HashPlan("mode exhaustive")

    def __call__(self, block: Block, codes: StreamCodes) -> tuple[Matches, I64]:
        with block.timing("exact"):
            matches = self._exact.passing(block, self._exact.within(block, self._spans(block)))
        return matches, np.full(block.hops, len(self._order))

    def _spans(self, block: Block) -> I64:
        """Return rows of (template, start, stop) that cover all positions where the threshold can be reached."""
        data, positions, lead = self._spectra(block), block.hops * self._geometry.hop, self._geometry.most_offset
        size = data.spectra.shape[2]

        def nominate(groups: slice) -> I64:
            sums = np.empty((LANES, lead + data.inverse_norms.shape[1] + LANES), np.float32)
            buffers, found = (
                CorrelationBuffers(
                    fft_plan(size), aligned(size * ROW), aligned(size * ROW), aligned(size * ROW), sums, lead
                ),
                [],
            )
            for first in range(groups.start * LANES, groups.stop * LANES, LANES):
                chosen = self._order[first : first + LANES]
                sum_correlations(
                    data, self._templates, self._slots.channel, self._slots.of_trace, self._thresholds, chosen, buffers
                )
                found.append(
                    passing_spans(buffers, data.inverse_norms, self._templates, chosen, positions, self._min_channels)
                )
            return np.concatenate(found)

        return np.concatenate(self._workers.map(nominate, -(-len(self._order) // LANES), 8))

    def _spectra(self, block: Block) -> BlockSpectra:
        """Cut the block's channels into overlapping stretches, and return the stretches' spectra and error bounds."""
        block.normalise_all()
        length, channels = self._geometry.length, len(block.history)
        lags = block.hops * self._geometry.hop + self._geometry.most_offset
        size = min(_LONGEST_TRANSFORM, fast_size(-(-lags // (2 * LANES)) * LANES + length - 1))
        step = (size - length + 1) // LANES * LANES
        parts = -(-lags // (2 * step)) * 2
        padded = np.zeros((channels, (parts - 1) * step + size), np.float32)
        padded[:, : lags + length - 1] = np.nan_to_num(block.recorded[:, : lags + length - 1])
        stretches = np.lib.stride_tricks.sliding_window_view(padded, size, axis=1)[:, ::step]
        both = stretches[:, ::2] + 1j * stretches[:, 1::2]
        errors = (_FFT_ERROR * np.linalg.norm(both.astype(np.complex128), axis=2)).astype(np.float32)
        norms = np.zeros((channels, parts * step), np.float32)
        norms[:, :lags] = block.inverse_norms[:, :lags]
        return BlockSpectra(scipy.fft.fft(both, norm="forward"), errors, step, norms, (norms > 0).astype(np.float32))
