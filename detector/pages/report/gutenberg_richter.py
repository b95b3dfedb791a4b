"""The magnitude of completeness and the b-value."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from detector.core.datatypes.arrays import F64, I64
from detector.core.datatypes.detection import Detection
from detector.pages.panels import Json

BIN = 0.1
LEAST_EVENTS, LEAST_RANGE = 50, 0.5  # From the magnitude of completeness up.
_CORRECTION_BINS = 2  # The fullest bin lies about so far below the true completeness.
_RESAMPLES = 500
_LEAST_FOR_A_FIGURE = 10
_PLAUSIBLE = 20  # No scale has magnitudes beyond it, and a catalogue's 99 or -999 stands for none.


class Fit(NamedTuple):
    completeness: float
    completeness_error: float
    b_value: float
    b_error: float
    events: int  # From the magnitude of completeness up.


def fit(magnitudes: F64) -> Fit | None:
    """None for too few events. The errors are standard deviations.

    The completeness is that of maximum curvature, plus 0.2, and its error comes from resampling the events.
    The b-value is the maximum-likelihood estimate for binned magnitudes, with Shi and Bolt's error.
    """
    if len(magnitudes) < LEAST_EVENTS:
        return None
    centres, counts = _binned(magnitudes)
    first = int(counts.argmax()) + _CORRECTION_BINS
    above = np.repeat(centres[first:], counts[first:])
    if len(above) < LEAST_EVENTS or np.ptp(above) < LEAST_RANGE - BIN / 2:
        return None
    b_value = math.log10(1 + BIN / (above.mean() - centres[first])) / BIN
    b_error = math.log(10) * b_value**2 * above.std(ddof=1) / math.sqrt(len(above))
    resampled = np.random.default_rng(0).multinomial(counts.sum(), counts / counts.sum(), _RESAMPLES)
    return Fit(float(centres[first]), float(centres[resampled.argmax(axis=1)].std()), b_value, b_error, len(above))


def frequencies(detections: Sequence[Detection]) -> Json | None:
    """The panel. Magnitudes of different types share no scale, so it has the commonest type alone."""
    sized = [found for found in detections if found.magnitude is not None and abs(found.magnitude) < _PLAUSIBLE]
    kinds = Counter((found.magnitude_type or "").lower() for found in sized).most_common(1)
    chosen = [found for found in sized if (found.magnitude_type or "").lower() == kinds[0][0]]
    if len(chosen) < _LEAST_FOR_A_FIGURE:
        return None
    magnitudes = np.array([found.magnitude for found in chosen], np.float64)
    (centres, counts), line = _binned(magnitudes), fit(magnitudes)
    return {
        "type": chosen[0].magnitude_type,
        "of_other_types": len(sized) - len(chosen),
        "bins": list(zip(centres.tolist(), counts.tolist(), np.cumsum(counts[::-1])[::-1].tolist(), strict=True)),
        "fit": line and line._asdict(),
        "least": {"events": LEAST_EVENTS, "range": LEAST_RANGE},
    }


def _binned(magnitudes: F64) -> tuple[F64, I64]:
    """The bins' centres, and their counts."""
    numbers = np.floor(magnitudes / BIN + 0.5 + 1e-9).astype(np.int64)
    return (np.arange(numbers.min(), numbers.max() + 1) * BIN).round(6), np.bincount(numbers - numbers.min())
