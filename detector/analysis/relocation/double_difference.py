"""This module relocates events by double differences in a uniform medium (Waldhauser and Ellsworth, 2000).

It also says why an event had too few differential times to be relocated.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from detector.analysis.relocation.links import Links, Pairing
from detector.catalog.stations import Stations
from detector.core.datatypes.arrays import F64, I64, Bool
from detector.core.datatypes.place import KEYS
from detector.core.datatypes.timebase import format_time, to_ns
from detector.core.io.errors import some
from detector.templates.arrivals import sensors_km

_QUALITY = ("relocated", "times", "residual_s")
_ROUNDS = 8
_OUTLIER_DEVIATIONS = 4.685  # This is the usual width of Tukey's biweight.
# A detection is expected to move by twice the distance that its differential times amount to. Those times say little
# about where a whole family lies, so a template is damped harder: its move costs ten times as much as a residual of the
# time that S takes to travel that move.
_EXPECTED_MOVE, _TEMPLATE_DAMPING = 2.0, 10.0
LEAST_TIMES, LEAST_STATIONS = 6, 4
# The reasons are in the order in which an event loses its times. The key goes into the catalogue, and the key and the
# text go into the summary.
REASONS = {
    "no times": "no P or S arrival could be compared with another event's",
    "few stations": f"it has arrivals at fewer than {LEAST_STATIONS} stations",
    "few times": f"it has fewer than {LEAST_TIMES} arrivals",
    "unmeasured": "too many arrivals lie outside the template, or have no clear peak",
    "low correlation": "too many times have a correlation under --min-ncc",
    "unlisted stations": "too many times are at stations that --stations lacks",
    "outliers": "too many times did not fit the others",
}


@dataclass(frozen=True)
class Solution:
    """A solution holds each event's new position and origin time, and how well its differential times fit."""

    km: F64  # Each row is one event's position in km, in the pairing's projection.
    shift: F64  # These are the seconds to add to each event's origin time.
    # Each is the key in `REASONS` for an event that stays where it started, or None for a relocated event.
    reasons: list[str | None]
    times: I64  # This counts the differential times that were used for each event.
    residual: F64  # This is the RMS residual of each event's times, in seconds.


@dataclass(frozen=True)
class Relocation:
    """A relocation holds the events with their differential times, and the hypocentres that were solved from them."""

    pairing: Pairing
    solution: Solution

    @classmethod
    def of(cls, pairing: Pairing, stations: Stations, speeds: F64) -> "Relocation":
        """Relocate the events of `pairing`. `speeds` holds the speeds of P and S in km/s."""
        return cls(pairing, relocate(pairing, sensors_km(pairing.channels, stations, pairing.projection), speeds))

    def rows(self) -> Iterator[list[object]]:
        """Yield the relocated catalogue as rows of a table: first the header, and then the events in time order."""
        found, projection = self.solution, self.pairing.projection
        yield ["id", "time", *KEYS[projection.frame], "magnitude", "template", *_QUALITY, "magnitude_type", "reason"]
        for n, node in sorted(enumerate(self.pairing.nodes), key=lambda each: each[1].time_ns):
            time, place = format_time(node.time_ns + to_ns(found.shift[n])), projection.place(found.km[n]).to_dict()
            quality = int(not found.reasons[n]), int(found.times[n]), float(f"{found.residual[n]:.3g}")
            kind = None if node.magnitude is None else node.magnitude_type
            yield [node.id, time, *place.values(), node.magnitude, node.template, *quality, kind, found.reasons[n]]

    def describe(self) -> str:
        """Return a summary: how many detections were relocated, and a line for each reason why others were not."""
        is_template = self.pairing.is_template
        counts = Counter(self.solution.reasons[n] for n in np.flatnonzero(~is_template))
        total = counts.total() + sum(templates.total() for templates in self.pairing.left_out.values())
        lines = [f"{counts[None]} of {total} detections relocated, beside {is_template.sum()} templates"]
        lines += [f"{counts[key]} stayed ({key}): {text}" for key, text in REASONS.items() if counts[key]]
        lines += [
            f"{templates.total()} left out: their templates {cause} ({some(sorted(templates))})"
            for cause, templates in self.pairing.left_out.items()
            if templates
        ]
        return "\n  ".join(lines)


def relocate(pairing: Pairing, sensors: F64, speeds: F64) -> Solution:
    """Solve for the events' positions and origin times by damped least squares, giving outliers less weight.

    `sensors` has one row of three coordinates in km for each channel, with NaN where the place is unknown. `speeds`
    holds the speeds of P and S in km/s.
    """
    start_km, is_template, count, slowest = pairing.km(), pairing.is_template, len(pairing.nodes), speeds.min()
    links = pairing.links.where(np.isfinite(sensors[pairing.links.channel, 0]))
    # Every unknown is in seconds, so that one damping serves kilometres and millimetres.
    moves, trust = np.zeros((count, 4)), links.weight
    weights = trust
    for number in range(_ROUNDS + 1):
        residuals, slopes = _residuals(start_km + moves[:, :3] * slowest, moves[:, 3], links, sensors, speeds)
        if number and weights.any():
            weights = trust * _robust_weights(residuals, links.phase)
        if number == _ROUNDS or not weights.any():
            break
        # The better the times fit, the less an event is held to its starting place.
        loose = (np.median(abs(residuals)) + 1e-15) / (_EXPECTED_MOVE * np.median(abs(links.seconds)) + 1e-12)
        damping = np.where(is_template, _TEMPLATE_DAMPING, min(max(loose, 0.003), 1))[:, None] * [1, 1, 1, 0.01]
        system = scipy.sparse.vstack([slopes.multiply(np.sqrt(weights)[:, None]), scipy.sparse.diags(damping.ravel())])
        wanted = np.concatenate([np.sqrt(weights) * residuals, -(damping * moves).ravel()])
        moves += scipy.sparse.linalg.lsmr(system.tocsr(), wanted, atol=1e-7, btol=1e-7)[0].reshape(count, 4)

    used = np.tile(weights > 0, 2)
    events = np.concatenate([links.first, links.second])[used]
    times = np.bincount(events, minlength=count)
    stayed = reasons(pairing, sensors, links.where(weights > 0))
    squares = np.bincount(events, np.tile(residuals, 2)[used] ** 2, count)
    moves[[bool(reason) for reason in stayed]] = 0
    return Solution(start_km + moves[:, :3] * slowest, moves[:, 3], stayed, times, np.sqrt(squares / times.clip(1)))


def _robust_weights(residuals: F64, phases: I64) -> F64:
    """Return a weight for each residual: outliers weigh nothing, and the phase that scatters more weighs less."""
    spread = np.empty(len(residuals))
    for phase in np.unique(phases):
        spread[phases == phase] = 1.4826 * np.median(abs(residuals[phases == phase])) + 1e-15
    weights: F64 = (spread.min() / spread * (1 - (residuals / (_OUTLIER_DEVIATIONS * spread)) ** 2).clip(0)) ** 2
    return weights


def _residuals(km: F64, shifts: F64, links: Links, sensors: F64, speeds: F64) -> tuple[F64, "scipy.sparse.csr_array"]:
    """Return the observed minus the computed differential times, and the derivatives of the computed times.

    The matrix of derivatives has a row for each differential time, and four columns for each event.
    """
    speed, residuals, slopes = speeds[links.phase], links.seconds.copy(), []
    for events, sign in ((links.first, 1), (links.second, -1)):
        rays = km[events] - sensors[links.channel]
        distance = np.linalg.norm(rays, axis=1)
        residuals -= sign * (distance / speed + shifts[events])
        slowness = rays * (speeds.min() / speed / distance.clip(1e-12))[:, None]
        slopes.append(sign * np.column_stack([slowness, np.ones(len(events))]))
    columns = np.hstack([4 * events[:, None] + np.arange(4) for events in (links.first, links.second)])
    layout = np.hstack(slopes).ravel(), columns.ravel(), 8 * np.arange(len(residuals) + 1)
    return residuals, scipy.sparse.csr_array(layout, shape=(len(residuals), 4 * len(km)))


def reasons(pairing: Pairing, sensors: F64, used: Links) -> list[str | None]:
    """Return for each event why it has too few differential times to be relocated, or None if it has enough.

    `used` holds the times that the solution used. Of several reasons, the one from the earliest stage of selection is
    given. `sensors` has one row of coordinates for each channel, with NaN where the place is unknown. Sensors at one
    place count as one station.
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
