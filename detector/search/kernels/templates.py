"""A library and the rules of a match, as the kernels take them."""

from typing import NamedTuple

import numpy as np

from detector.core.compute.jit import kernel, record
from detector.core.config.schema import DetectionConfig
from detector.core.datatypes.arrays import F32, F64, I16, I64
from detector.templates.library import Library


@record("i8[::1]", "i8[::1]", "i8[::1]", "i8", "f4[:, ::1]", "i2[:, ::1]", "f4[::1]")
class Templates(NamedTuple):
    first_trace: I64  # [template + 1]
    channel: I64  # [trace]
    offset: I64  # [trace] its moveout, in samples
    length: int  # Of a trace.
    floats: F32  # [trace, sample] of zero mean and unit norm; or empty, and then:
    counts: I16  # [trace, sample]
    gain: F32  # [trace] what one count is worth

    @classmethod
    def of(cls, library: Library) -> "Templates":
        values, gain = library.waveform.values, library.waveform.gain
        floats, counts = (values if values.dtype == kind else np.empty((0, 0), kind) for kind in (np.float32, np.int16))
        return cls(library.first_trace, library.channel, library.offset, values.shape[1], floats, counts, gain)  # type: ignore[arg-type]


@record("f8", "f8[::1]", "i8")
class Thresholds(NamedTuple):
    fixed: float  # Or zero.
    by_noise: F64  # [template] with all of its traces live; or zeros
    min_channels: int

    @classmethod
    def of(cls, library: Library, rules: DetectionConfig) -> "Thresholds":
        by_noise = rules.mad_multiple * library.noise_mad if rules.mad_multiple else np.zeros(len(library.ids))
        return cls(rules.threshold or 0.0, by_noise, rules.min_channels)


@kernel("void(Templates, i8, f4[::1])", leaf=True)
def copy_waveform(templates: Templates, trace: int, out: F32) -> None:
    """To the start of `out`."""
    if len(templates.floats):
        floats = templates.floats[trace]
        for n in range(len(floats)):
            out[n] = floats[n]
    else:
        counts, gain = templates.counts[trace], templates.gain[trace]
        for n in range(len(counts)):
            out[n] = np.float32(counts[n]) * gain
