"""This module tunes the coherent pass for each template: the frequency bins to keep, and the level of a peak.

The level is the height that the approximate correlation must reach for the exact one to be computed. The higher a
template's threshold lies above its noise, the more bins the approximate correlation can do without.
"""

import math
from typing import NamedTuple

import numpy as np

from detector.core.compute.workers import Workers
from detector.core.config.schema import Config
from detector.core.datatypes.arrays import F32, F64, I64
from detector.search.geometry import Geometry
from detector.search.kernels.bins import template_spectra
from detector.search.kernels.fft import fast_size, fft_plan, twiddles_of
from detector.search.kernels.lanes import LANES, aligned
from detector.search.kernels.levels import Levels
from detector.search.kernels.spectra import DATA_UNIT, TemplateSpectra, Transform
from detector.search.kernels.templates import Templates, Thresholds
from detector.templates.library import Library
from detector.waveforms.conditioning.bandpass import power_response

# A template leaves out this share of its energy for each unit of its threshold, and its level is lower by as much.
_SPARE = 0.15
_MARGIN = 0.05  # This share of the threshold allows for the running norm, aliasing and rounding.
_OVERSAMPLING = 1.25  # The envelope has at least about this many samples for each bin.
# Taking every second or third bin *folds* the correlation: it gives the sum of two or three stretches of lags, with all
# of a match's peak and more noise. The margin says by how much that may lower a peak, and the clearance how far above
# the summed noise the level must stay. Both are in standard deviations of the noise.
_MOST_FOLD, _FOLD_MARGIN, _FOLD_CLEARANCE = 3, 2.0, 5.8
_MAD_A_DEVIATION = 0.6745


_LEAST_WINDOW_FRAMES = 24  # A window's norm is taken over its whole frames only.
_SAMPLES_A_PERIOD = 4  # Decimation must leave this many samples in a period of the band's high corner.
_SAFE_BINS = 0.8  # This share of the bins is reliable. The higher bins are too much aliased.
_CALL_TEMPLATES = 8192  # A call takes many templates, because each call leaves a large memory page half used.


class Tuning(NamedTuple):
    """A tuning holds what the coherent pass needs of a library: the FFT's sizes, the spectra and peak thresholds."""

    transform: Transform
    spectra: TemplateSpectra
    levels: Levels
    fold: I64  # A template's envelope is computed from every `fold`-th bin.
    envelope_size: I64  # This is the size of the inverse FFT that gives each template's envelope.


def tuned(config: Config, library: Library, geometry: Geometry, workers: Workers) -> Tuning:
    """Choose each template's frequency bins and peak thresholds for the coherent pass, and return them.

    They follow from the template's detection threshold and noise. No template's tuning depends on another template,
    except through the shared transform's size and rate.
    """
    thresholds, traces = library.thresholds(config.detection).clip(0.02, 1), np.diff(library.first_trace)
    deviation, size = library.noise_mad / _MAD_A_DEVIATION, _transform_size(geometry)
    folds = _folds((1 - _MARGIN - _SPARE) * thresholds, deviation, size // geometry.hop)
    # With a first bin that is a multiple of the fold's factorial, any smaller fold fits too.
    multiples = np.array([math.factorial(fold) for fold in range(_MOST_FOLD + 1)])[folds]
    transform, spectra = _choose_bins(Templates.of(library), _SPARE * thresholds, multiples, config, geometry, workers)
    share = (1 - _MARGIN - (1 - spectra.kept).clip(0) / thresholds).clip(0.25)
    # Other events have the template's own spectrum, and may correlate more by chance than the noise does.
    deviation = np.maximum(deviation, np.sqrt(spectra.spread[:, 2] * size / (2 * geometry.length * traces)))
    folds = np.minimum(folds, _folds(share * thresholds, deviation, size // geometry.hop))
    bins = -(-spectra.bins // folds)
    sizes = np.array([fast_size(round(_OVERSAMPLING * count)) for count in range(bins.max() + 1)])[bins]
    # Half a sample from its peak, the envelope of a flat spectrum keeps the first of these shares, and the envelope of
    # the template's real spectrum keeps the second.
    sampling = np.minimum(np.sinc(bins / sizes / 2), 1 - (np.pi * spectra.spread[:, 0] / folds / sizes) ** 2 / 2)
    folding, unit = _FOLD_MARGIN * np.nan_to_num(deviation) * np.sqrt((folds - 1) * traces), spectra.unit * DATA_UNIT
    levels = Levels(Thresholds.of(library, config.detection), share * unit, sampling / folds, folding * unit)
    return Tuning(transform, spectra, levels, folds, sizes)


def _folds(least: F64, deviation: F64, most: int) -> I64:
    """Return for each template the largest factor, up to `most`, by which its frequency bins can be thinned out.

    Taking every n-th bin lays n stretches of lags over each other, which adds up their noise. The factor, called the
    fold, must leave a peak of height `least` clear of that noise. `deviation` is the standard deviation of the
    template's correlation with noise. The fold is 1 where that is unknown.
    """
    folds = np.ones(len(least), np.int64)
    for fold in range(2, min(most, _MOST_FOLD) + 1):
        folds[least > (_FOLD_MARGIN * (fold - 1) ** 0.5 + _FOLD_CLEARANCE * fold**0.5) * deviation] = fold
    return folds


def _transform_size(geometry: Geometry) -> int:
    """Return the number of samples to which a hop's segment of data is padded for the FFT."""
    return fast_size(max(geometry.segment, 4 * LANES))


def _choose_bins(
    templates: Templates, spare: F64, multiples: I64, config: Config, geometry: Geometry, workers: Workers
) -> tuple[Transform, TemplateSpectra]:
    """Choose the transform and each template's frequency bins, and return the transform and the templates' spectra.

    `spare[template]` is the share of the template's energy that may be left out, and the template's first bin is a
    multiple of `multiples[template]`. The rate is reduced as far as the band allows, unless a template then has more
    than its spare energy in the aliased bins.
    """
    size = _transform_size(geometry)
    frame = _power_of_two(min(LANES, geometry.length / _LEAST_WINDOW_FRAMES))
    step = _power_of_two(min(frame, size / (6 * LANES), config.sampling_rate / config.band[1] / _SAMPLES_A_PERIOD))
    while True:
        shape = geometry.hop, geometry.segment, size, step, frame, geometry.length // frame - (frame > 1)
        transform = Transform(*shape, fft_plan(size // step // 2), twiddles_of(size // step))
        spectra = _spectra(templates, spare, multiples, transform, config, workers)
        if step == 1 or (spectra.spread[:, 1] <= spare).all():
            return transform, spectra
        step, spectra = step // 2, None  # type: ignore[assignment]


def spectrum_buffers(transform: Transform) -> F32:
    """Return scratch memory for the kernels that compute the spectra of templates and of data."""
    return aligned(8 * (2 * transform.size + 1) * LANES, zeros=False).reshape(8, -1)


def _spectra(
    templates: Templates, spare: F64, multiples: I64, transform: Transform, config: Config, workers: Workers
) -> TemplateSpectra:
    count, bins = len(spare), len(transform.plan.places)
    cycles = np.arange(bins) / transform.size
    droop = np.sinc(cycles * transform.step) / np.sinc(cycles)
    responses = np.array([droop, power_response(config.band, config.sampling_rate, cycles)], np.float32)
    # This could hold all bins of all traces. The pages that stay untouched take no memory.
    words = aligned(len(templates.channel) * bins + LANES, zeros=False)
    (first_bin, sizes, start), (unit, kept) = np.empty((3, count), np.int64), np.empty((2, count))
    first_bin[:] = multiples
    moveouts = (templates.offset // transform.hop).astype(np.int32)
    spectra = TemplateSpectra(first_bin, sizes, start, unit, kept, moveouts, words, np.empty((count, 3), np.float32))

    def run(part: slice) -> None:
        (buffers := spectrum_buffers(transform)).fill(0)
        template_spectra(
            templates, part.start, part.stop, transform, responses, spare, int(_SAFE_BINS * bins), buffers, spectra
        )

    workers.map(run, count, _CALL_TEMPLATES, least=64)
    return spectra


def _power_of_two(most: float) -> int:
    return 1 << max(0, int(most).bit_length() - 1)
