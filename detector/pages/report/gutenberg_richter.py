"""This module estimates the magnitude of completeness and the b-value, for the report's frequency-magnitude panel."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from detector.core.datatypes.arrays import F64, I64
from detector.core.datatypes.detection import Detection
from detector.pages.panels import Json

BIN = 0.1
LEAST_EVENTS, LEAST_RANGE = 50, 0.5  # A fit needs this many events and this range above the completeness.
_CORRECTION_BINS = 2  # The fullest bin lies about this many bins below the true magnitude of completeness.
_RESAMPLES = 500
_LEAST_FOR_A_FIGURE = 10
_PLAUSIBLE = 20  # No scale has magnitudes beyond this, and a catalogue's 99 or -999 means that there is no magnitude.


class Fit(NamedTuple):
    """A fit holds the magnitude of completeness and the Gutenberg-Richter b-value, each with its standard deviation."""

    completeness: float
    completeness_error: float
    b_value: float
    b_error: float
    events: int  # This counts the events from the magnitude of completeness up.


def fit(magnitudes: F64) -> Fit | None:
    """Fit the Gutenberg-Richter law to the magnitudes, or return None if they are too few or span too small a range.

    The completeness is that of maximum curvature, plus 0.2, and its error comes from resampling the events. The b-value
    is the maximum-likelihood estimate for binned magnitudes, with Shi and Bolt's error.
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
    """Return the data of the frequency-magnitude panel, or None if too few detections have a magnitude.

    Magnitudes of different types share no scale, so the panel uses only the commonest type.
    """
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
    """Return the centres of the magnitude bins, and the number of events in each bin."""
    numbers = np.floor(magnitudes / BIN + 0.5 + 1e-9).astype(np.int64)
    return (np.arange(numbers.min(), numbers.max() + 1) * BIN).round(6), np.bincount(numbers - numbers.min())
