"""This module measures how well each template correlates with the site's noise by chance, which gives its MAD."""

from collections.abc import Sequence

import numpy as np

from detector.core.config.schema import WINDOW_SAMPLES
from detector.core.datatypes.arrays import F32, F64, I64
from detector.templates.samples import TemplateSamples

_TURNS = 2  # Each window of noise is used this often, shifted circularly by a share of its length.
_LEAST_WINDOWS = 32
_CHUNK_TRACES = 1024


def noise_correlations(waveforms: TemplateSamples, first_trace: I64, channels: I64, offsets: I64, noise: F32) -> F32:
    """Return each template's |ncc| with windows of noise, by template and trial.

    `noise` is arranged by window, channel and sample. A value is scaled as if all of the template's traces had data,
    and is NaN if none had. A moveout wraps around within the window, which keeps what the channels' noise has in
    common.
    """
    length, sizes = waveforms.shape[1], np.diff(first_trace)
    owners = np.repeat(np.arange(len(sizes)), sizes)
    sums, counts = np.zeros((2, len(sizes), _TURNS * len(noise)), np.float32)
    for channel in range(noise.shape[1]):
        with np.errstate(invalid="ignore", divide="ignore"):
            level = np.sqrt(np.square(noise[:, channel], dtype=np.float64).mean(axis=1, keepdims=True) * length)
            scaled = np.nan_to_num(noise[:, channel] / level, posinf=0, neginf=0).astype(np.float32)
        scaled = np.concatenate([np.roll(scaled, turn * WINDOW_SAMPLES // _TURNS, axis=1) for turn in range(_TURNS)])
        traces, live = np.flatnonzero(channels == channel), scaled.any(axis=1).astype(np.float32)
        for chunk in np.split(traces, range(_CHUNK_TRACES, len(traces), _CHUNK_TRACES)) if live.any() else ():
            placed = np.zeros((len(chunk), WINDOW_SAMPLES), np.float32)
            np.put_along_axis(
                placed, (offsets[chunk, None] + np.arange(length)) % WINDOW_SAMPLES, waveforms[chunk], axis=1
            )
            templates, firsts, windows = np.unique(owners[chunk], return_index=True, return_counts=True)
            products = placed @ scaled.T
            sums[templates] += products if len(templates) == len(chunk) else np.add.reduceat(products, firsts)
            counts[templates] += windows[:, None] * live
    with np.errstate(invalid="ignore"):
        return np.asarray(abs(sums) / np.sqrt(counts * sizes[:, None]), np.float32)


def noise_mads(correlations: Sequence[F32]) -> F64:
    """Return each template's MAD: the median of its `noise_correlations` over all parts of the noise.

    The MAD is NaN if too little of the noise had data on the template's channels.
    """
    rows = (np.concatenate(row) for row in zip(*correlations, strict=True))
    known = (row[row == row] for row in rows)
    mads = [float(np.median(values)) if len(values) >= _TURNS * _LEAST_WINDOWS else np.nan for values in known]
    return np.round(mads, 4)  # The last bits of a matrix product depend on the size of the matrix.
