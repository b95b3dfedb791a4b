"""Which components get a window at which phase, and how long the windows are."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from detector.core.config.channels import SeedCodes
from detector.core.config.schema import WINDOW_SAMPLES
from detector.core.datatypes.arrays import F32, F64
from detector.templates.windows import component_of

_HORIZONTAL = set("NE12RTXY")
_LEAST_CYCLES, _LEAST_PERIODS = 30, 4  # A window's length times the bandwidth, and times the low corner.
_LONGEST_PHASE_SAMPLES = 600
_ONSET_SHARE, _CODA_SHARE = 0.25, 0.2  # Of the peak of the log of the power over the noise's.
_LEAST_PEAK = 0.2
# Of a single window. One that holds only the first pulse says little about the source, and finds S as another event.
WHOLE_EVENT_SAMPLES = 800


class Span(NamedTuple):
    """In samples, from the time that windows are cut at."""

    first: int
    size: int


def shortest_samples(band: tuple[float, float], rate: float) -> int:
    """A shorter window has too few wiggles to tell one source from another."""
    return min(WINDOW_SAMPLES, round(rate * max(_LEAST_CYCLES / (band[1] - band[0]), _LEAST_PERIODS / band[0])))


def phase_samples(lag: float, shortest: int) -> int:
    """A P window should end where S arrives, which is `lag` samples later."""
    return round(min(max(lag, shortest), max(shortest, _LONGEST_PHASE_SAMPLES)))


def usual_lag(seconds: F64) -> float:
    """The median time from P to S in `seconds[event, channel, phase]`, or 0 if most events have none."""
    lags = seconds[:, :, 1] - seconds[:, :, 0]
    return float(np.median(lags[lags > 0])) if (lags > 0).any(axis=1).mean() >= 0.5 else 0.0


def phases_for(channels: Sequence[str], seconds: F64, *, apart: bool) -> dict[str, str] | None:
    """P on verticals and S on horizontals if they are `apart`, and otherwise one window from the first arrival.

    None if too few events have arrivals, or if the channels' codes name no components.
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
    # Where many stations have only a vertical, S would be lost on them.
    return {
        "P": _letters(other or horizontal),
        "S": _letters(components if len(with_horizontals) < 2 / 3 * len(stations) else horizontal),
    }


def signal_span(cuts: F32, lead: int, period: int, shortest: int) -> Span | None:
    """Where the events' power lies in `cuts[window, sample]`, which start `lead` ahead. None if it does not show."""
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
    """What most of those cuts have data for. A triggered record may be shorter than a window."""
    counts = np.isfinite(cuts).sum(axis=0)
    peak = lead + int(counts[lead:].argmax())
    held = scipy.ndimage.label(counts >= 0.75 * counts[peak])[0]
    first, last = np.flatnonzero(held == held[peak])[[0, -1]].tolist()
    return Span(first - lead, last - first)


def _letters(components: set[str]) -> str:
    return "".join(sorted(components, key=lambda letter: ("ZNE".find(letter) % 4, letter)))
