"""The coherent pass estimates a template's network correlation at every lag, at a small part of the exact cost.

Each channel is divided by its running norm beforehand, so that a template's traces can be summed in the frequency
domain, with moveouts as phase ramps. Each template keeps only the bins in which it has energy. The estimate's peaks
that come near the threshold go on to the exact correlation. A *pair* is one template in one hop.
"""

import threading

import numpy as np

from detector.core.compute.workers import Workers
from detector.core.config.schema import Config
from detector.core.datatypes.arrays import I64, U64
from detector.hashing.popcount import bit_counts
from detector.search.block import Block
from detector.search.geometry import HISTORY_SAMPLES, Geometry
from detector.search.kernels.envelopes import EnvelopeBuffers, discard_low_pairs
from detector.search.kernels.fft import fft_plan, twiddles_of
from detector.search.kernels.lanes import LANES, aligned
from detector.search.kernels.levels import Envelope
from detector.search.kernels.pairs import BLOCK_HOPS, pair_rows
from detector.search.kernels.peaks import LagPhases, PeakBuffers, find_peaks
from detector.search.kernels.segments import segment_spectra
from detector.search.kernels.spectra import DataSpectra
from detector.search.kernels.templates import Templates
from detector.search.tuning import spectrum_buffers, tuned
from detector.templates.library import Library

_LEAST_HOPS_AT_ONCE = 12  # A template that is searched in fewer of a block's hops is quicker hop by hop.
_TEMPLATES_AT_ONCE = 6
_CALL_TEMPLATES, _THREAD_TEMPLATES, _THREAD_PAIRS = 8192, 64, 512


class _Group(threading.local):
    """A group holds the templates whose correlation envelopes are computed by an inverse FFT of the same size.

    Each thread has separate scratch arrays.
    """

    def __init__(self, templates: I64, envelope: Envelope, hop: int, most_traces: int, most_words: int) -> None:
        self.templates, self.envelope = templates, envelope
        self.envelope_buffers, self.peak_buffers = (
            EnvelopeBuffers.of(_TEMPLATES_AT_ONCE, envelope, most_traces, most_words),
            PeakBuffers.of(envelope, hop),
        )
        self.peaks = np.empty((2, 2 * LANES * hop), np.int64)


class CoherentPass:
    """The coherent pass holds a library's spectra, and finds where in a block an exact correlation is worthwhile."""

    def __init__(self, config: Config, library: Library, geometry: Geometry, workers: Workers) -> None:
        self._geometry, self._workers, self._templates = geometry, workers, Templates.of(library)
        self.tuning, self._per_thread = tuned(config, library, geometry, workers), threading.local()
        self._transform, spectra, self._levels, folds, sizes = self.tuning
        self._spectra, size, traces = spectra, self._transform.size, np.diff(library.first_trace)
        self._first_bin = int(spectra.first_bin.min())
        self._bins = _whole_vectors(int((spectra.first_bin + spectra.bins).max()) - self._first_bin)
        ramps = np.exp(2j * np.pi * np.outer(np.arange(self._first_bin + self._bins), np.arange(LANES)) / size)
        self._lags = LagPhases(
            geometry.hop, twiddles_of(size), np.stack([ramps.real, ramps.imag], 1).astype(np.float32).ravel()
        )
        order, self._groups = library.by_neighbourhood(), []
        for fold, samples in sorted({*zip(folds.tolist(), sizes.tolist(), strict=True)}):
            members, stride = order[((folds == fold) & (sizes == samples))[order]], size / fold / samples
            envelope = Envelope(fft_plan(samples), fold, int(geometry.hop / stride + 0.5) + 1, stride)
            self._groups.append(
                _Group(
                    members,
                    envelope,
                    geometry.hop,
                    int(traces[members].max()),
                    int((traces * spectra.bins)[members].max()),
                )
            )

    def spectra_of(self, block: Block) -> DataSpectra:
        """Return the spectra of a block's normalised data, one for each channel and hop.

        The memory is reused, so the spectra are valid only until the same thread calls this method again.
        """
        channels, used = len(block.history), block.hops + self._geometry.moveout_hops
        all_at_once = block.hops >= _LEAST_HOPS_AT_ONCE
        hops = _whole_vectors(BLOCK_HOPS + self._geometry.moveout_hops if all_at_once else used)
        row = (
            hops * self._bins | LANES
            # A row of an odd number of cache lines spreads the channels over the sets of the processor's cache.
        ) * all_at_once
        words = channels * (row + hops * self._bins) + LANES
        if len(memory := getattr(self._per_thread, "memory", ())) < words:
            memory = self._per_thread.memory = aligned(words, zeros=False)
        layouts = (
            np.reshape(memory[: channels * row], (channels * all_at_once, row)),
            np.asarray(memory[channels * row :]),
        )
        data = DataSpectra(self._first_bin, self._bins, hops, *layouts, np.zeros((channels, hops), np.int32))

        def run(part: slice) -> None:
            buffers = spectrum_buffers(self._transform)
            segment_spectra(block.history, HISTORY_SAMPLES, used, part.start, part.stop, self._transform, buffers, data)

        self._workers.map(run, channels, channels, least=512 // hops + 1)
        return data

    def peaks(self, data: DataSpectra, pairs: U64) -> I64:
        """Return rows of (template, position) at which the estimated correlation comes near the threshold.

        Bit `h` of `pairs[template]` says whether to search for the template in hop `h`.
        """
        pairs, many = pairs.copy(), bit_counts(pairs) >= _LEAST_HOPS_AT_ONCE
        found = [np.empty((0, 2), np.int64)]
        for group in self._groups:
            self._discard_low_pairs(data, group, group.templates[many[group.templates]], pairs)
            found += self._find_peaks(data, group, pair_rows(group.templates, pairs))
        return np.ascontiguousarray(np.concatenate(found))

    def _discard_low_pairs(self, data: DataSpectra, group: _Group, chosen: I64, pairs: U64) -> None:
        def run(part: slice) -> None:
            discard_low_pairs(
                data,
                self._templates,
                self._spectra,
                chosen[part],
                group.envelope,
                self._levels,
                group.envelope_buffers,
                pairs,
            )

        self._workers.map(run, len(chosen), _CALL_TEMPLATES, _THREAD_TEMPLATES)

    def _find_peaks(self, data: DataSpectra, group: _Group, pairs: I64) -> list[I64]:
        def run(part: slice) -> I64:
            left, found, rules = pairs[part], [], (group.envelope, self._levels, self._lags)
            while len(left):
                done, count = find_peaks(
                    data, self._templates, self._spectra, left, *rules, group.peak_buffers, group.peaks
                )
                left = left[done:]
                found.append(group.peaks[:, :count].T.copy())
            return np.concatenate(found)

        return self._workers.map(run, len(pairs), len(pairs), _THREAD_PAIRS)


def _whole_vectors(count: int) -> int:
    return -(-count // LANES) * LANES
