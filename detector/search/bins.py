"""The templates' spectra, each in bins of its own, and the transform that they share with the data."""

import numpy as np

from detector.core.compute.workers import Workers
from detector.core.config.schema import Config
from detector.core.datatypes.arrays import F32, F64, I64
from detector.search.geometry import Geometry
from detector.search.kernels.bins import template_spectra
from detector.search.kernels.fft import fast_size, plan, twiddles_of
from detector.search.kernels.lanes import LANES, aligned
from detector.search.kernels.spectra import TemplateSpectra, Transform
from detector.search.kernels.templates import Templates
from detector.waveforms.conditioning.bandpass import power_response

_LEAST_WINDOW_FRAMES = 24  # A window's norm is taken over its whole frames only.
_SAMPLES_A_PERIOD = 4  # Of the band's high corner, that the summing of samples must leave.
_SAFE_BINS = 0.8  # Of all. The ones above are too much aliased to rely on.
_CALL_TEMPLATES = 8192  # Each call leaves a large page half used.


def transform_size(geometry: Geometry) -> int:
    return fast_size(max(geometry.segment, 4 * LANES))


def own_bins(
    templates: Templates, spare: F64, multiples: I64, config: Config, geometry: Geometry, workers: Workers
) -> tuple[Transform, TemplateSpectra]:
    """`spare[template]` is the share of its energy that may be left out. Its first bin is one of its `multiples`.

    The rate is reduced as far as the band allows, unless a template has more energy than that above what is left.
    """
    size = transform_size(geometry)
    frame = _power_of_two(min(LANES, geometry.length / _LEAST_WINDOW_FRAMES))
    step = _power_of_two(min(frame, size / (6 * LANES), config.sampling_rate / config.band[1] / _SAMPLES_A_PERIOD))
    while True:
        shape = geometry.hop, geometry.segment, size, step, frame, geometry.length // frame - (frame > 1)
        transform = Transform(*shape, plan(size // step // 2), twiddles_of(size // step))
        spectra = _spectra(templates, spare, multiples, transform, config, workers)
        if step == 1 or (spectra.spread[:, 1] <= spare).all():
            return transform, spectra
        step, spectra = step // 2, None  # type: ignore[assignment]


def work_space(transform: Transform) -> F32:
    """For the kernels that make spectra."""
    return aligned(8 * (2 * transform.size + 1) * LANES, zeros=False).reshape(8, -1)


def _spectra(
    templates: Templates, spare: F64, multiples: I64, transform: Transform, config: Config, workers: Workers
) -> TemplateSpectra:
    count, bins = len(spare), len(transform.plan.places)
    cycles = np.arange(bins) / transform.size
    droop = np.sinc(cycles * transform.step) / np.sinc(cycles)
    responses = np.array([droop, power_response(config.band, config.sampling_rate, cycles)], np.float32)
    # Room for all bins of all traces. The pages that stay untouched take no memory.
    words = aligned(len(templates.channel) * bins + LANES, zeros=False)
    (first_bin, sizes, start), (unit, kept) = np.empty((3, count), np.int64), np.empty((2, count))
    first_bin[:] = multiples
    moveouts = (templates.offset // transform.hop).astype(np.int32)
    spectra = TemplateSpectra(first_bin, sizes, start, unit, kept, moveouts, words, np.empty((count, 3), np.float32))

    def run(part: slice) -> None:
        (work := work_space(transform)).fill(0)
        template_spectra(
            templates, part.start, part.stop, transform, responses, spare, int(_SAFE_BINS * bins), work, spectra
        )

    workers.map(run, count, _CALL_TEMPLATES, least=64)
    return spectra


def _power_of_two(most: float) -> int:
    return 1 << max(0, int(most).bit_length() - 1)
