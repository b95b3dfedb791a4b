"""Whether an event's differential times are enough to relocate it, and if not, why."""

import numpy as np

from detector.analysis.relocation.links import Links, Pairing
from detector.core.datatypes.arrays import F64, I64, Bool

LEAST_TIMES, LEAST_STATIONS = 6, 4
# In the order in which an event loses its times. The key goes into the catalogue, and both into the summary.
REASONS = {
    "no times": "no P or S arrival could be compared with another event's",
    "few stations": f"it has arrivals at fewer than {LEAST_STATIONS} stations",
    "few times": f"it has fewer than {LEAST_TIMES} arrivals",
    "unmeasured": "too many arrivals lie outside the template, or have no clear peak",
    "low correlation": "too many times have a correlation under --min-ncc",
    "unlisted stations": "too many times are at stations that --stations lacks",
    "outliers": "too many times did not fit the others",
}


def reasons(pairing: Pairing, sensors: F64, used: Links) -> list[str | None]:
    """[event] the first step that left it too few times, or None if the `used` ones are enough.

    `sensors` is [channel, axis], NaN where it is unknown. Sensors at one place count as one station.
    """
    count, listed = len(pairing.nodes), np.isfinite(sensors[:, 0])
    keys = [tuple(km) if has else name for km, has, name in zip(sensors, listed, pairing.stations, strict=True)]
    numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
    station = np.array([numbers[key] for key in keys], np.int64)

    def tally(links: Links) -> tuple[I64, I64]:
        events = np.concatenate([links.first, links.second])
        seen = np.unique(events * len(numbers) + np.tile(station[links.channel], 2)) // len(numbers)
        return np.bincount(events, minlength=count), np.bincount(seen, minlength=count)

    def lacking(links: Links) -> Bool:
        times, stations = tally(links)
        return (times < LEAST_TIMES) | (stations < LEAST_STATIONS)

    offered = Links._make(map(np.concatenate, zip(pairing.links, pairing.rejected, strict=True)))
    times, stations = tally(offered)
    steps = [
        times == 0,
        stations < LEAST_STATIONS,
        times < LEAST_TIMES,
        lacking(offered.where(np.isfinite(offered.ncc))),
        lacking(pairing.links),
        lacking(pairing.links.where(listed[pairing.links.channel])),
        lacking(used),
    ]
    return [reason or None for reason in np.select(steps, list(REASONS), "").tolist()]
