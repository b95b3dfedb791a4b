"""This module holds what the coherent pass's kernels share: the envelope's transform, and the levels of a peak.

A *level* is the height that a template's approximate correlation must reach for the exact one to be computed.
"""

from typing import NamedTuple

import numpy as np

from detector.core.compute.jit import kernel, record
from detector.core.datatypes.arrays import F64
from detector.search.kernels.fft import FftPlan
from detector.search.kernels.templates import Thresholds


@record("FftPlan", "i8", "i8", "f8")
class Envelope(NamedTuple):
    """This record describes the inverse FFT whose modulus is the envelope of a template's correlation with the data.

    Templates with a similar number of frequency bins share one such transform.
    """

    plan: FftPlan
    fold: int  # The transform takes every `fold`-th bin, which lays `fold` stretches of lags over each other.
    samples: int  # This many of the envelope's samples lie in a hop.
    stride: float  # The envelope's samples are this many lags apart.


@record("Thresholds", "f8[::1]", "f8[::1]", "f8[::1]")
class Levels(NamedTuple):
    """This record holds the factors that turn each template's threshold into the levels of the coherent pass.

    A level is the height that the approximate correlation must reach for the exact one to be computed. Each array has
    one value for each template.
    """

    thresholds: Thresholds
    share: F64  # One trace must reach this integer sum if the threshold is 1.
    sampling: F64  # The envelope's sample nearest to a peak has at least this share of the peak's height.
    folding: F64  # The folded lags of one trace may take this much from a peak.


@kernel("UniTuple(f8, 2)(Levels, i8, i8, i8)", leaf=True)
def levels_of(levels: Levels, template: int, traces: int, states: int) -> tuple[float, float]:
    """Return the heights that a template's summed correlation, and its squared envelope, must reach in a hop.

    `states` is the sum of `DataSpectra.state` over the template's traces. Its high 16 bits count the traces whose data
    in this hop is wholly live, and its low 16 bits those with any data. A trace that is only partly live adds to the
    correlation, but does not raise the heights. Both heights are infinite if too few traces have data.
    """
    fixed, by_noise, min_channels = levels.thresholds
    live, usable = max(states >> 16, min_channels), states & 0xFFFF
    if usable < min_channels:
        return np.inf, np.inf
    least = levels.share[template] * live * max(fixed, by_noise[template] * np.sqrt(traces / live))
    return least, (max(least - levels.folding[template] * np.sqrt(usable), 0.0) * levels.sampling[template]) ** 2
