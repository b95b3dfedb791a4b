"""This module decides how many decimals of a second the times in QuakeML get.

SeisComP reads at most six decimals. Up to 10 kHz, a microsecond is at most a hundredth of a sample, so six are enough.
Faster records, which come from laboratories, keep all nine.
"""

from collections.abc import Iterable, Iterator
from itertools import chain, islice

from detector.core.datatypes.detection import Detection
from detector.core.datatypes.timebase import format_time

MICROSECONDS, NANOSECONDS = 6, 9
_FASTEST_FIELD_RATE = 10_000
_FIELD_LAG_DECIMALS = 7  # The search rounds lags to a thousandth of a sample, which makes seven decimals at 10 kHz.
_INSPECTED_DETECTIONS = 100


def with_decimals(detections: Iterable[Detection], sampling_rate: float | None) -> Iterator[tuple[Detection, int]]:
    """Yield each detection with the number of decimals that its times need.

    A detection does not state its sampling rate. If the caller does not know the rate either, the decimals of the
    correlation lags reveal it, because a faster record's lags are stored with more decimals. A single detection may
    have only lags of zero, so the first hundred detections decide together.
    """
    if sampling_rate is not None:
        decimals = NANOSECONDS if sampling_rate > _FASTEST_FIELD_RATE else MICROSECONDS
        yield from ((found, decimals) for found in detections)
        return
    first = list(islice(later := iter(detections), _INSPECTED_DETECTIONS))
    lags = [lag for found in first for lag in _lags(found)]
    is_fast = _are_fine(lags) if any(lags) else any(map(_lies_in_a_specimen, first))
    for found in chain(first, later):
        is_fast = is_fast or _are_fine(_lags(found))
        yield found, NANOSECONDS if is_fast else MICROSECONDS


def rounded_time(time_ns: int, decimals: int) -> str:
    """Return the time in ISO 8601 and UTC, rounded to `decimals` decimals of a second."""
    dropped = NANOSECONDS - decimals
    return f"{format_time(time_ns + 10**dropped // 2)[: -1 - dropped]}Z"


def _lags(found: Detection) -> list[float]:
    return [lag for trace in found.traces for lag in (trace.lag, *(pick.lag for pick in trace.picks))]


def _are_fine(lags: Iterable[float]) -> bool:
    """Return whether any lag has more decimals than a record of up to 10 kHz could give."""
    return any(round(lag, _FIELD_LAG_DECIMALS) != lag for lag in lags)


def _lies_in_a_specimen(found: Detection) -> bool:
    return found.location is not None and found.location.frame == "mm"
