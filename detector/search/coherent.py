"""The coherent pass: an estimate of a pair's network correlation at every lag, at a small part of its cost.

Each channel is divided by its running norm beforehand, so that a template's traces can be summed in the frequency
domain, with moveouts as phase ramps. Each template keeps only the bins in which it has energy. The estimate's peaks
that come near the threshold go on to the exact correlation.
"""

import threading

import numpy as np

from detector.core.compute.workers import Workers
from detector.core.config.schema import Config
from detector.core.datatypes.arrays import I64, U64
from detector.hashing.popcount import bit_counts
from detector.search.bins import work_space
from detector.search.block import Block
from detector.search.geometry import HISTORY_SAMPLES, Geometry
from detector.search.kernels.fft import plan, twiddles_of
from detector.search.kernels.lanes import LANES, aligned
from detector.search.kernels.levels import Envelope
from detector.search.kernels.pairs import BLOCK_HOPS, listed
from detector.search.kernels.peaks import Batch, Lags, find_peaks
from detector.search.kernels.segments import segment_spectra
from detector.search.kernels.sift import Tile, sift
from detector.search.kernels.spectra import DataSpectra
from detector.search.kernels.templates import Templates
from detector.search.tuning import tuned
from detector.templates.library import Library

_LEAST_SIFTED_HOPS = 12  # With fewer of a block's hops, a template's pairs are quicker one by one.
_TILE_TEMPLATES = 6
_CALL_TEMPLATES, _THREAD_TEMPLATES, _THREAD_PAIRS = 8192, 64, 512


class _Group(threading.local):
    """Templates whose envelopes have one size. Each thread that uses it gets room of its own."""

    def __init__(self, templates: I64, envelope: Envelope, hop: int, most_traces: int, most_words: int) -> None:
        self.templates, self.envelope = templates, envelope
        self.tile, self.batch = Tile.of(_TILE_TEMPLATES, envelope, most_traces, most_words), Batch.of(envelope, hop)
        self.peaks = np.empty((2, 2 * LANES * hop), np.int64)


class CoherentPass:
    def __init__(self, config: Config, library: Library, geometry: Geometry, workers: Workers) -> None:
        self._geometry, self._workers, self._templates = geometry, workers, Templates.of(library)
        self.tuning, self._kept = tuned(config, library, geometry, workers), threading.local()
        self._transform, spectra, self._levels, folds, sizes = self.tuning
        self._spectra, size, traces = spectra, self._transform.size, np.diff(library.first_trace)
        self._first_bin = int(spectra.first_bin.min())
        self._bins = _whole_vectors(int((spectra.first_bin + spectra.bins).max()) - self._first_bin)
        ramps = np.exp(2j * np.pi * np.outer(np.arange(self._first_bin + self._bins), np.arange(LANES)) / size)
        self._lags = Lags(
            geometry.hop, twiddles_of(size), np.stack([ramps.real, ramps.imag], 1).astype(np.float32).ravel()
        )
        order, self._groups = library.by_neighbourhood(), []
        for fold, samples in sorted({*zip(folds.tolist(), sizes.tolist(), strict=True)}):
            own, stride = order[((folds == fold) & (sizes == samples))[order]], size / fold / samples
            envelope = Envelope(plan(samples), fold, int(geometry.hop / stride + 0.5) + 1, stride)
            self._groups.append(
                _Group(own, envelope, geometry.hop, int(traces[own].max()), int((traces * spectra.bins)[own].max()))
            )

    def spectra_of(self, block: Block) -> DataSpectra:
        """They hold until this thread asks for the next block's."""
        channels, used = len(block.history), block.hops + self._geometry.moveout_hops
        sifted = block.hops >= _LEAST_SIFTED_HOPS
        hops = _whole_vectors(BLOCK_HOPS + self._geometry.moveout_hops if sifted else used)
        row = (hops * self._bins | LANES) * sifted  # An odd number of cache lines spreads the channels over the sets.
        words = channels * (row + hops * self._bins) + LANES
        if len(room := getattr(self._kept, "room", ())) < words:
            room = self._kept.room = aligned(words, zeros=False)
        layouts = np.reshape(room[: channels * row], (channels * sifted, row)), np.asarray(room[channels * row :])
        data = DataSpectra(self._first_bin, self._bins, hops, *layouts, np.zeros((channels, hops), np.int32))

        def run(part: slice) -> None:
            work = work_space(self._transform)
            segment_spectra(block.history, HISTORY_SAMPLES, used, part.start, part.stop, self._transform, work, data)

        self._workers.map(run, channels, channels, least=512 // hops + 1)
        return data

    def peaks(self, data: DataSpectra, pairs: U64) -> I64:
        """Rows of (template, position). Bit `h` of `pairs[template]` says whether to search it in hop `h`."""
        pairs, many = pairs.copy(), bit_counts(pairs) >= _LEAST_SIFTED_HOPS
        found = [np.empty((0, 2), np.int64)]
        for group in self._groups:
            self._sift(data, group, group.templates[many[group.templates]], pairs)
            found += self._find_peaks(data, group, listed(group.templates, pairs))
        return np.ascontiguousarray(np.concatenate(found))

    def _sift(self, data: DataSpectra, group: _Group, some: I64, pairs: U64) -> None:
        def run(part: slice) -> None:
            sift(data, self._templates, self._spectra, some[part], group.envelope, self._levels, group.tile, pairs)

        self._workers.map(run, len(some), _CALL_TEMPLATES, _THREAD_TEMPLATES)

    def _find_peaks(self, data: DataSpectra, group: _Group, pairs: I64) -> list[I64]:
        def run(part: slice) -> I64:
            left, found, rules = pairs[part], [], (group.envelope, self._levels, self._lags)
            while len(left):
                done, count = find_peaks(data, self._templates, self._spectra, left, *rules, group.batch, group.peaks)
                left = left[done:]
                found.append(group.peaks[:, :count].T.copy())
            return np.concatenate(found)

        return self._workers.map(run, len(pairs), len(pairs), _THREAD_PAIRS)


def _whole_vectors(count: int) -> int:
    return -(-count // LANES) * LANES
