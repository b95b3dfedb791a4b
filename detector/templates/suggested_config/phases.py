"""This module suggests which components get a window at which phase, and how long the windows are."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from detector.core.config.channels import SeedCodes
from detector.core.config.schema import WINDOW_SAMPLES
from detector.core.datatypes.arrays import F32, F64
from detector.templates.windows import component_of

_HORIZONTAL = set("NE12RTXY")
# A window's length times the bandwidth must reach the first number, and its length times the low corner the second.
_LEAST_CYCLES, _LEAST_PERIODS = 30, 4
_LONGEST_PHASE_SAMPLES = 600
# An event starts and ends where the logarithm of its power over the noise's passes these shares of its peak.
_ONSET_SHARE, _CODA_SHARE = 0.25, 0.2
_LEAST_PEAK = 0.2
# This is the length of a window that is alone on its channel. A window that holds only the first pulse says little
# about the source, and detects S as another event.
WHOLE_EVENT_SAMPLES = 800


class Span(NamedTuple):
    """A span is a stretch of samples, whose first is counted from the time at which the windows are cut."""

    first: int
    size: int


def shortest_samples(band: tuple[float, float], rate: float) -> int:
    """Return the shortest useful window for the band. A shorter one has too few cycles to tell sources apart."""
    return min(WINDOW_SAMPLES, round(rate * max(_LEAST_CYCLES / (band[1] - band[0]), _LEAST_PERIODS / band[0])))


def phase_samples(lag: float, shortest: int) -> int:
    """Return the length of a P or S window, in samples and at least `shortest`.

    A P window should end where S arrives, which is `lag` samples later. Very long windows are capped.
    """
    return round(min(max(lag, shortest), max(shortest, _LONGEST_PHASE_SAMPLES)))


def usual_lag(seconds: F64) -> float:
    """Return the median time from P to S in seconds, or 0 if most events lack such a time.

    `seconds` holds the arrival times by event, channel and phase.
    """
    lags = seconds[:, :, 1] - seconds[:, :, 0]
    return float(np.median(lags[lags > 0])) if (lags > 0).any(axis=1).mean() >= 0.5 else 0.0


def phases_for(channels: Sequence[str], seconds: F64, *, apart: bool) -> dict[str, str] | None:
    """Return a value for `template.phases`, given the arrival times in `seconds` by event, channel and phase.

    If P and S are far enough `apart`, P goes on the verticals. S goes on the horizontals, or on all components if under
    two thirds of the stations have horizontals. Otherwise each channel gets one window, at the first arrival. The
    result is None if under half of the events have arrivals, or if the channels' codes name no components.
    """
    components = {component_of(channel) for channel in channels}
    has_p, has_s = np.isfinite(seconds).any(axis=1).mean(axis=0) >= 0.5
    if not all(letter.isalnum() for letter in components) or not (has_p or has_s):
        return None
    if not apart:
        return {"P" if has_p else "S": _letters(components)}
    stations = {SeedCodes.of(channel)[:2] for channel in channels}
    with_horizontals = {SeedCodes.of(channel)[:2] for channel in channels if component_of(channel) in _HORIZONTAL}
    horizontal, other = components & _HORIZONTAL, components - _HORIZONTAL
    # Where many stations have only a vertical, S goes on all components, or those stations would lose it.
    return {
        "P": _letters(other or horizontal),
        "S": _letters(components if len(with_horizontals) < 2 / 3 * len(stations) else horizontal),
    }


def signal_span(cuts: F32, lead: int, period: int, shortest: int) -> Span | None:
    """Return the span in which the events' power stands above the noise, or None if the events do not show.

    Each row of `cuts` starts `lead` samples ahead of the time at which its window is cut. The power is smoothed over
    `period` samples, and the span is at least `shortest` samples long.
    """
    power = scipy.ndimage.convolve1d(np.square(cuts, dtype=np.float64), np.ones(period), mode="nearest")
    ahead = power[:, : lead - period]
    if not (known := (ahead > 0).any(axis=1)).any():
        return None
    with np.errstate(divide="ignore", invalid="ignore"):
        level = np.log(power[known] / np.nanmedian(np.where(ahead > 0, ahead, np.nan)[known], axis=1, keepdims=True))
    excess = np.nan_to_num(level, posinf=0, neginf=0).mean(axis=0)
    excess -= np.median(excess[: lead - period])
    if excess[(peak := lead + int(excess[lead:].argmax()))] < _LEAST_PEAK:
        return None
    first = lead // 2 + int(np.argmax(excess[lead // 2 :] >= _ONSET_SHARE * excess[peak]))
    # The power may fall to the noise's between P and S.
    last = first + int(np.flatnonzero(excess[first:][:WINDOW_SAMPLES] >= _CODA_SHARE * excess[peak]).max(initial=0))
    return Span(first - lead, min(max(last - first, shortest, WHOLE_EVENT_SAMPLES), WINDOW_SAMPLES))


def recorded_span(cuts: F32, lead: int) -> Span:
    """Return the span for which most rows of `cuts` have data, since a triggered record may be shorter than a window.

    Each row starts `lead` samples ahead of the time at which its window is cut.
    """
    counts = np.isfinite(cuts).sum(axis=0)
    peak = lead + int(counts[lead:].argmax())
    held = scipy.ndimage.label(counts >= 0.75 * counts[peak])[0]
    first, last = np.flatnonzero(held == held[peak])[[0, -1]].tolist()
    return Span(first - lead, last - first)


def _letters(components: set[str]) -> str:
    """Join component letters into a string, with Z, N and E first."""
    return "".join(sorted(components, key=lambda letter: ("ZNE".find(letter) % 4, letter)))
