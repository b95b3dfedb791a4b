"""This module groups events into families by the mean Hamming distance of their codes (Naoi and Hirano, section 3)."""

import numpy as np
import scipy.fft
from scipy.cluster.hierarchy import DisjointSet

from detector.core.compute.workers import Workers
from detector.core.config.schema import WINDOW_SAMPLES
from detector.core.datatypes.arrays import F32, I64, U16, U64
from detector.hashing.encoder import Encoder
from detector.hashing.table import CodeTable
from detector.templates.coding import ALIGNED
from detector.templates.library import Library
from detector.templates.windows import NO_PHASE

MOST_BITS = 14.0
_CHUNK_TEMPLATES, _CHUNK_TRACES = 1024, 4096


def shared_traces(library: Library, first: int, second: int) -> I64:
    """Return the indices of two templates' traces on the channels and phases that both have, in two rows."""
    ours, theirs = (library.slots.of_trace[library.traces(template)] for template in (first, second))
    places = np.stack(np.intersect1d(ours, theirs, assume_unique=True, return_indices=True)[1:])
    traces: I64 = places + library.first_trace[[first, second], None]
    return traces


def best_correlations(library: Library, traces: I64) -> F32:
    """Return the correlation at the best lag for each column of `traces`, which holds the indices of two traces."""
    ours, theirs = scipy.fft.rfft(library.waveform[traces], 2 * WINDOW_SAMPLES)
    best: F32 = scipy.fft.irfft(ours * theirs.conj()).max(axis=1)
    return best


def onset_codes(library: Library, workers: Workers) -> U64:
    """Return a hash code for each trace of the library that can be compared between templates.

    The library's stored codes are computed with each trace shifted by its moveout, which may push most of a short P or
    S window out of the encoder's input. So such windows are encoded again, each from its first sample.
    """
    if (library.phase == NO_PHASE).all():
        return library.code[:, ALIGNED]
    encoder, padding = Encoder(library.encoder, library.name), ((0, 0), (0, WINDOW_SAMPLES - library.waveform.shape[1]))
    parts = (
        library.waveform[first : first + _CHUNK_TRACES] for first in range(0, len(library.waveform), _CHUNK_TRACES)
    )
    return np.concatenate([encoder.encode(np.pad(part, padding), workers)[0] for part in parts])


def numbered_groups(groups: DisjointSet, count: int) -> I64:
    """Return the number of each member's group, counting from 1 for the largest. A member that is alone gets 0."""
    numbers = np.zeros(count, np.int64)
    for number, members in enumerate(sorted(groups.subsets(), key=lambda group: (-len(group), min(group))), 1):
        numbers[list(members)] = number if len(members) > 1 else 0
    return numbers


def families(library: Library, most_bits: float, least_ncc: float | None, min_channels: int, workers: Workers) -> I64:
    """Return each template's family number by single linkage, from 1 for the largest family, or 0 for no family.

    Two templates are linked if they share `min_channels` windows, and their codes differ by at most `most_bits` bits on
    average. With `least_ncc`, a link also needs that mean correlation.
    """
    count, owners = len(library.ids), library.template_of_trace
    slot, slots = library.slots.of_trace, len(library.slots.channel)
    table = CodeTable(trace_codes := onset_codes(library, workers), owners, slot, 0 * owners, slots)
    codes, live = np.zeros((count, slots), np.uint64), np.zeros((count, slots), bool)
    codes[owners, slot], live[owners, slot] = trace_codes, True
    groups, labels = DisjointSet(range(count)), np.arange(count)
    for first in range(0, count, _CHUNK_TEMPLATES):
        some = slice(first, first + _CHUNK_TEMPLATES)

        def close(rows: slice, distances: U16, some: slice = some) -> I64:
            shared = table.shared(live[some][rows])
            pairs = np.argwhere((shared >= min_channels) & (distances <= most_bits * shared))
            pairs[:, 0] += some.start + rows.start
            return pairs

        for pairs in table.scan(codes[some], live[some], workers, close):
            # Most pairs of a large family are joined already, and need neither Python nor a correlation.
            for one, other in pairs[(pairs[:, 0] > pairs[:, 1]) & np.not_equal(*labels[pairs].T)].tolist():
                if not groups.connected(one, other) and (
                    least_ncc is None
                    or best_correlations(library, shared_traces(library, one, other)).mean() >= least_ncc
                ):
                    groups.merge(one, other)
        labels[:] = [groups[number] for number in range(count)]
    return numbered_groups(groups, count)
