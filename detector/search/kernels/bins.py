"""The templates' spectra, with traces in the lanes, and the choice of each template's own bins."""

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

_TRACE_WEIGHT = 0.25  # So no single trace loses more than four times what its template may.


@kernel("UniTuple(i8, 2)(f4[:, :, ::1], f4[::1], f8, f8[::1])", reorder=True)
def _own_bins(spectra: F32, passband: F32, spare: float, power: F64) -> tuple[int, int]:
    """The first and the stop of the fewest bins in a row that leave out at most the share `spare`.

    That share is of the template's energy, and of its product with any data whose spectrum is the `passband`'s. The
    latter matters where the template's energy lies outside the band. `spectra` is [trace, real or imaginary, bin], and
    `power` gets its mean power.
    """
    highest, count = np.zeros(len(power)), len(power)
    power[:] = 0
    for trace in range(len(spectra)):
        real, imaginary = spectra[trace, 0], spectra[trace, 1]
        for k in range(count):
            own = real[k] * real[k] + imaginary[k] * imaginary[k]
            power[k], highest[k] = power[k] + own / len(spectra), max(highest[k], own)
    product = power * passband
    worth = np.maximum(np.maximum(power, product / (product.sum() + 1e-30)), _TRACE_WEIGHT * highest)
    first, stop, best = 0, count, (0, count)
    while first < count - 1 and spare >= worth[first]:
        spare, first = spare - worth[first], first + 1
    while first >= 0:  # Give the low side back bin by bin, and spend that on the high side.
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
    work: F32,
    out: TemplateSpectra,
) -> None:
    """Fill `out` for the templates from `first` up to `stop`, packed from where their traces would lie with all bins.

    `responses` has two rows by bin: the amplitude that the summing of samples leaves, and the band-pass's power.
    `spare[template]` is as for `_own_bins`, and the bins from `safe_bins` on are aliased. `work` is as for
    `segment_spectra`. `out.first_bin` comes with the numbers that it must be multiples of.
    """
    size, step, count, bounds = transform.size, transform.step, len(transform.plan.places), templates.first_trace
    series, rows, spectrum, padded = work[5], work[6], work[7], work[0]
    in_order, starts, by_row = np.arange(LANES) * LANES, np.arange(LANES) * size, np.arange(LANES) * ROW
    room, power = -(-count // LANES) * LANES, np.empty(count)
    most = (bounds[first + 1 : stop + 1] - bounds[first:stop]).max()
    spectra, targets = np.zeros((most + LANES, 2, room), np.float32), np.arange(LANES) * 2 * room
    gains, at = np.float32(1 / (2 * size) ** 0.5) / responses[0], bounds[first] * count
    for template in range(first, stop):
        traces = bounds[template + 1] - bounds[template]
        for group in range(0, traces, LANES):
            for lane in range(min(LANES, traces - group)):
                trace, own = bounds[template] + group + lane, padded[lane * size : (lane + 1) * size]
                own[:] = 0
                copy_waveform(templates, trace, own[templates.offset[trace] % transform.hop :])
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
            for k in range(0, room, LANES):
                transpose(spectrum, k * ROW, by_row, spectra, group * 2 * room + k, targets)
                transpose(spectrum, k * ROW + LANES, by_row, spectra, (group * 2 + 1) * room + k, targets)
        low, high = _own_bins(spectra[:traces], responses[1], spare[template], power)
        low -= low % out.first_bin[template]
        kept, bins = power[low:high].sum() + 1e-30, np.arange(low, high)
        middle = (power[low:high] * bins).sum() / kept
        out.spread[template, 0] = ((power[low:high] * (bins - middle) ** 2).sum() / kept) ** 0.5
        out.spread[template, 1], out.spread[template, 2] = 1 - power[:safe_bins].sum(), (power * power).sum()
        # The data's samples are summed too, and the template makes up for both. No sum of products may pass 2**31.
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
