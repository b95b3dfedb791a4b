"""These kernels compute the templates' spectra, and choose the frequency bins that each template keeps.

Sixteen traces are transformed at once, one in each lane of a SIMD vector.
"""

import numpy as np

from detector.core.compute.jit import kernel
from detector.core.datatypes.arrays import F32, F64
from detector.search.kernels.fft import ROW
from detector.search.kernels.lanes import (
    LANES,
    broadcast,
    load,
    splat,
    store,
    transpose,
)
from detector.search.kernels.spectra import LARGEST, TemplateSpectra, Transform, forward
from detector.search.kernels.templates import Templates, copy_waveform

# With this weight, no single trace loses more than four times the share of energy that its template may lose.
_TRACE_WEIGHT = 0.25


@kernel("UniTuple(i8, 2)(f4[:, :, ::1], f4[::1], f8, f8[::1])", reorder=True)
def _bin_range(spectra: F32, passband: F32, spare: float, power: F64) -> tuple[int, int]:
    """Return the first and the stop of the shortest run of bins that leaves out at most the share `spare`.

    That share is of the template's energy, and also of the template's product with any data whose power spectrum is
    `passband`. The product matters where the template's energy lies outside the band. The axes of `spectra` are trace,
    real or imaginary part, and bin. `power` is filled with the traces' mean power in each bin.
    """
    highest, count = np.zeros(len(power)), len(power)
    power[:] = 0
    for trace in range(len(spectra)):
        real, imaginary = spectra[trace, 0], spectra[trace, 1]
        for k in range(count):
            bin_power = real[k] * real[k] + imaginary[k] * imaginary[k]
            power[k], highest[k] = power[k] + bin_power / len(spectra), max(highest[k], bin_power)
    product = power * passband
    worth = np.maximum(np.maximum(power, product / (product.sum() + 1e-30)), _TRACE_WEIGHT * highest)
    first, stop, best = 0, count, (0, count)
    while first < count - 1 and spare >= worth[first]:
        spare, first = spare - worth[first], first + 1
    while first >= 0:  # Take the low bins back one by one, and drop high bins in exchange.
        while stop > first + 1 and spare >= worth[stop - 1]:
            spare, stop = spare - worth[stop - 1], stop - 1
        best = (first, stop) if stop - first < best[1] - best[0] else best
        first -= 1
        spare += worth[max(first, 0)]
    return best


@kernel("void(Templates, i8, i8, Transform, f4[:, ::1], f8[::1], i8, f4[:, ::1], TemplateSpectra)", reorder=True)
def template_spectra(
    templates: Templates,
    first: int,
    stop: int,
    transform: Transform,
    responses: F32,
    spare: F64,
    safe_bins: int,
    buffers: F32,
    out: TemplateSpectra,
) -> None:
    """Compute the spectra of the templates from `first` up to `stop`, and store the chosen bins of each in `out`.

    The spectra are packed into `out.words` from the place where template `first` would begin if all bins were kept.
    `responses` has two rows with a value for each bin: the amplitude that decimation leaves, and the band-pass's power.
    `spare[template]` is the share of energy that may be left out, and the bins from `safe_bins` on are aliased.
    `buffers` is scratch from `spectrum_buffers`. On entry, `out.first_bin` holds the number of which each template's
    first bin must be a multiple.
    """
    size, step, count, bounds = transform.size, transform.step, len(transform.plan.places), templates.first_trace
    series, rows, spectrum, padded = buffers[5], buffers[6], buffers[7], buffers[0]
    in_order, starts, by_row = np.arange(LANES) * LANES, np.arange(LANES) * size, np.arange(LANES) * ROW
    padded_bins, power = -(-count // LANES) * LANES, np.empty(count)
    most = (bounds[first + 1 : stop + 1] - bounds[first:stop]).max()
    spectra, targets = np.zeros((most + LANES, 2, padded_bins), np.float32), np.arange(LANES) * 2 * padded_bins
    gains, at = np.float32(1 / (2 * size) ** 0.5) / responses[0], bounds[first] * count
    for template in range(first, stop):
        traces = bounds[template + 1] - bounds[template]
        for group in range(0, traces, LANES):
            for lane in range(min(LANES, traces - group)):
                trace, waveform = bounds[template] + group + lane, padded[lane * size : (lane + 1) * size]
                waveform[:] = 0
                copy_waveform(templates, trace, waveform[templates.offset[trace] % transform.hop :])
            for n in range(0, size, LANES):
                transpose(padded, n, starts, series, n * LANES, in_order)
            for m in range(size // step):
                run = splat(0)
                for n in range(m * step, (m + 1) * step):
                    run = run + load(series, n * LANES)
                store(series, m * LANES, run)
            forward(series, transform, rows, spectrum)
            for k in range(2 * count):
                store(spectrum, k * LANES, load(spectrum, k * LANES) * broadcast(gains, k // 2))
            for k in range(0, padded_bins, LANES):
                transpose(spectrum, k * ROW, by_row, spectra, group * 2 * padded_bins + k, targets)
                transpose(spectrum, k * ROW + LANES, by_row, spectra, (group * 2 + 1) * padded_bins + k, targets)
        low, high = _bin_range(spectra[:traces], responses[1], spare[template], power)
        low -= low % out.first_bin[template]
        kept, bins = power[low:high].sum() + 1e-30, np.arange(low, high)
        middle = (power[low:high] * bins).sum() / kept
        out.spread[template, 0] = ((power[low:high] * (bins - middle) ** 2).sum() / kept) ** 0.5
        out.spread[template, 1], out.spread[template, 2] = 1 - power[:safe_bins].sum(), (power * power).sum()
        # The data is decimated too, and the template makes up for both losses of amplitude. The unit is chosen so that
        # no sum of products can pass 2**31.
        sizes, undo = np.zeros(high - low, np.float32), 1 / responses[0, low:high]
        for trace in range(traces):
            real, imaginary = spectra[trace, 0, low:], spectra[trace, 1, low:]
            for k in range(high - low):
                sizes[k] += (abs(real[k]) + abs(imaginary[k])) * undo[k]
        unit = (LARGEST - traces) / (sizes.max() + 1e-30)
        out.first_bin[template], out.bins[template], out.start[template] = low, high - low, at
        out.unit[template], out.kept[template] = unit, kept
        undo *= unit
        for trace in range(traces):
            real, imaginary = spectra[trace, 0, low:], spectra[trace, 1, low:]
            words = out.words[at : at + high - low].view(np.int32)
            for k in range(high - low):
                words[k] = (
                    np.int32(np.rint(imaginary[k] * undo[k])) << 16 | np.int32(np.rint(real[k] * undo[k])) & 0xFFFF
                )
            at += high - low
