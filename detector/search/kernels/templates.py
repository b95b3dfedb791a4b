"""This module holds a library's templates and thresholds in the form in which the kernels take them."""

from typing import NamedTuple

import numpy as np

from detector.core.compute.jit import kernel, record
from detector.core.config.schema import DetectionConfig
from detector.core.datatypes.arrays import F32, F64, I16, I64
from detector.templates.library import Library


@record("i8[::1]", "i8[::1]", "i8[::1]", "i8", "f4[:, ::1]", "i2[:, ::1]", "f4[::1]")
class Templates(NamedTuple):
    """This record holds a library's waveforms, channels and moveouts as plain arrays that a kernel can take."""

    first_trace: I64  # Template `t` has the traces from `first_trace[t]` up to `first_trace[t + 1]`.
    channel: I64  # This is the number of each trace's channel.
    offset: I64  # This is each trace's moveout, in samples.
    length: int  # Every trace has this many samples.
    floats: F32  # Each row is a trace of zero mean and unit norm. The array is empty if the library stores int16.
    counts: I16  # Each row is a trace in counts. The array is empty if the library stores floats.
    gain: F32  # This is the value of one count of each trace.

    @classmethod
    def of(cls, library: Library) -> "Templates":
        values, gain = library.waveform.values, library.waveform.gain
        floats, counts = (values if values.dtype == kind else np.empty((0, 0), kind) for kind in (np.float32, np.int16))
        return cls(library.first_trace, library.channel, library.offset, values.shape[1], floats, counts, gain)  # type: ignore[arg-type]


@record("f8", "f8[::1]", "i8")
class Thresholds(NamedTuple):
    """This record holds what a match must reach: a fixed ncc, an ncc set by the noise, and a number of channels."""

    fixed: float  # This is `detection.threshold`, or zero if that is not set.
    # This is the ncc that `detection.mad_multiple` asks of each template with all traces live, or zero if not set.
    by_noise: F64
    min_channels: int

    @classmethod
    def of(cls, library: Library, rules: DetectionConfig) -> "Thresholds":
        by_noise = rules.mad_multiple * library.noise_mad if rules.mad_multiple else np.zeros(len(library.ids))
        return cls(rules.threshold or 0.0, by_noise, rules.min_channels)


@kernel("void(Templates, i8, f4[::1])", leaf=True)
def copy_waveform(templates: Templates, trace: int, out: F32) -> None:
    """Copy the samples of a template's trace to the start of `out`, as float32."""
    if len(templates.floats):
        floats = templates.floats[trace]
        for n in range(len(floats)):
            out[n] = floats[n]
    else:
        counts, gain = templates.counts[trace], templates.gain[trace]
        for n in range(len(counts)):
            out[n] = np.float32(counts[n]) * gain
