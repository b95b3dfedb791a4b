"""This module measures the quality of the hash's codes.

It gives the Hamming distance against the correlation, how often each bit is set, and how a code changes as its window
shifts.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from detector.analysis.repeats.families import best_correlations, onset_codes, shared_traces
from detector.analysis.repeats.matched import Matched
from detector.core.compute.workers import Workers
from detector.core.config.schema import WINDOW_SAMPLES, Config
from detector.core.datatypes.arrays import F64
from detector.core.datatypes.detection import Detection
from detector.hashing.encoder import CODE_BITS, Encoder, unpack
from detector.templates.coding import ALIGNED
from detector.templates.library import Library
from detector.waveforms.files.archive import Archive

SHIFTS = np.arange(-768, 769, 32)
_MOST_PAIRS, _MOST_DETECTIONS = 5000, 100


@dataclass(frozen=True)
class Pairs:
    """This class holds the Hamming distances and correlations of pairs of templates, by channel and averaged.

    Each row is a distance and a correlation. Naoi and Hirano's figure 6 plots the same quantities.
    """

    by_channel: F64  # Each row is one channel of a pair, correlated at that channel's best lag.
    averaged: F64  # Each row is the mean over the channels that both templates of a pair have.


def template_pairs(library: Library) -> Pairs:
    """Return the Hamming distances and correlations of all pairs of templates, or of a random sample of many pairs."""
    count, rng = len(library.ids), np.random.default_rng(0)
    pairs = np.argwhere(np.tri(count, k=-1)) if count**2 < 2 * _MOST_PAIRS else rng.choice(count, (_MOST_PAIRS, 2))
    rows, codes = [], onset_codes(library, Workers())
    for pair in pairs[pairs[:, 0] != pairs[:, 1]]:
        if (traces := shared_traces(library, *pair)).size:
            differing = unpack(np.bitwise_xor(*codes[traces])).sum(axis=1)
            rows.append(np.column_stack([differing, best_correlations(library, traces)]))
    averaged = np.array([row.mean(axis=0) for row in rows]).reshape(-1, 2)
    return Pairs(np.concatenate([np.empty((0, 2)), *rows]), averaged)


def bit_balance(library: Library) -> dict[str, F64]:
    """Return for each bit the share of the codes that have it set, among the templates and the background noise."""
    codes = {"templates": library.code[:, ALIGNED], "background": library.background[library.background_live]}
    return {name: unpack(some).sum(axis=0) / max(1, len(some)) for name, some in codes.items()}


def shift_stability(config: Config, library: Library, archive: Archive, detections: Sequence[Detection]) -> F64:
    """Return how the Hamming distance between a detection and its template changes as the data window slides.

    The axes are the detection, of a sample of at most 100, and the shift in `SHIFTS`. Each distance is a mean over the
    channels, as in Naoi and Hirano's figure 18.
    """
    matched = Matched.of(detections[:: len(detections) // _MOST_DETECTIONS + 1], library)
    encoder, workers = Encoder(library.encoder, f"{library.name}: its encoder", config.device), Workers(config.threads)
    distances = np.empty((len(matched.detections), len(SHIFTS)))
    for row, cut in matched.cuts(config, archive, -SHIFTS[0], SHIFTS[-1] - SHIFTS[0] + WINDOW_SAMPLES):
        windows = np.lib.stride_tricks.sliding_window_view(cut, WINDOW_SAMPLES, axis=1)[:, SHIFTS - SHIFTS[0]]
        codes, live = encoder.encode(windows, workers)
        differing = unpack(codes ^ library.code[library.traces(matched.templates[row]), ALIGNED, None]).sum(axis=2)
        counts = live.sum(axis=0)
        means = (differing * live).sum(axis=0) / np.maximum(counts, 1)
        distances[row] = np.where(counts > 0, means, CODE_BITS / 2)
    return distances
