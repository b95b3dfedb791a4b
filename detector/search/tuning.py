"""How much each template can spare in the coherent pass, by its threshold and its noise; and the levels that follow."""

import math
from typing import NamedTuple

import numpy as np

from detector.core.compute.workers import Workers
from detector.core.config.schema import Config
from detector.core.datatypes.arrays import F64, I64
from detector.search.bins import own_bins, transform_size
from detector.search.geometry import Geometry
from detector.search.kernels.fft import fast_size
from detector.search.kernels.levels import Levels
from detector.search.kernels.spectra import DATA_UNIT, TemplateSpectra, Transform
from detector.search.kernels.templates import Templates, Thresholds
from detector.templates.library import Library

# A template leaves out this share of its energy for each unit of its threshold, and its level is lower by as much.
_SPARE = 0.15
_MARGIN = 0.05  # Of the threshold, for the running norm, aliasing and rounding.
_OVERSAMPLING = 1.25  # Of the envelope.
# Every second or third bin gives the sum of that many stretches of lags: all of a match's peak, and more noise. In
# deviations of the noise: by how much that may lower a peak, and how far above the sum the level must stay.
_MOST_FOLD, _FOLD_MARGIN, _FOLD_CLEARANCE = 3, 2.0, 5.8
_MAD_A_DEVIATION = 0.6745


class Tuning(NamedTuple):
    transform: Transform
    spectra: TemplateSpectra
    levels: Levels
    fold: I64  # [template]
    envelope_size: I64  # [template]


def tuned(config: Config, library: Library, geometry: Geometry, workers: Workers) -> Tuning:
    """Nothing here depends on any other template than the one in question, but for the transform's size and rate."""
    thresholds, traces = library.thresholds(config.detection).clip(0.02, 1), np.diff(library.first_trace)
    deviation, size = library.noise_mad / _MAD_A_DEVIATION, transform_size(geometry)
    folds = _folds((1 - _MARGIN - _SPARE) * thresholds, deviation, size // geometry.hop)
    multiples = np.array([math.factorial(fold) for fold in range(_MOST_FOLD + 1)])[
        folds
    ]  # So any lesser fold fits too.
    transform, spectra = own_bins(Templates.of(library), _SPARE * thresholds, multiples, config, geometry, workers)
    share = (1 - _MARGIN - (1 - spectra.kept).clip(0) / thresholds).clip(0.25)
    # Other events have the template's own spectrum, and may correlate more by chance than the noise does.
    deviation = np.maximum(deviation, np.sqrt(spectra.spread[:, 2] * size / (2 * geometry.length * traces)))
    folds = np.minimum(folds, _folds(share * thresholds, deviation, size // geometry.hop))
    bins = -(-spectra.bins // folds)
    sizes = np.array([fast_size(round(_OVERSAMPLING * count)) for count in range(bins.max() + 1)])[bins]
    # Half a sample from its peak, a flat spectrum's envelope keeps the first share, and its own the second.
    sampling = np.minimum(np.sinc(bins / sizes / 2), 1 - (np.pi * spectra.spread[:, 0] / folds / sizes) ** 2 / 2)
    folding, unit = _FOLD_MARGIN * np.nan_to_num(deviation) * np.sqrt((folds - 1) * traces), spectra.unit * DATA_UNIT
    levels = Levels(Thresholds.of(library, config.detection), share * unit, sampling / folds, folding * unit)
    return Tuning(transform, spectra, levels, folds, sizes)


def _folds(least: F64, deviation: F64, most: int) -> I64:
    """1 where the noise is unknown."""
    folds = np.ones(len(least), np.int64)
    for fold in range(2, min(most, _MOST_FOLD) + 1):
        folds[least > (_FOLD_MARGIN * (fold - 1) ** 0.5 + _FOLD_CLEARANCE * fold**0.5) * deviation] = fold
    return folds
