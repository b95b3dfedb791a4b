"""Double-difference relocation in a uniform medium (Waldhauser and Ellsworth, 2000)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from detector.analysis.links import Links, Pairing
from detector.arrays import F64, I64, Bool
from detector.errors import InputError
from detector.library.arrivals import sensors_km
from detector.library.stations import Stations
from detector.place import KEYS, Plane
from detector.timebase import format_time, to_ns

LEAST_TIMES, LEAST_STATIONS = 6, 4
_ROUNDS = 8
_OUTLIER_DEVIATIONS = 4.685  # Tukey's biweight, at its usual width.
# A detection is expected to move by twice what its differential times amount to. They say little about where a whole
# family lies, so a template's move costs ten times as much as a residual of the time that S takes for it.
_EXPECTED_MOVE, _TEMPLATE_DAMPING = 2.0, 10.0


@dataclass(frozen=True)
class Solution:
    km: F64  # [event, axis]
    shift: F64  # [event] seconds to add to its time
    relocated: Bool  # [event] The others stay where they started.
    times: I64  # [event] how many differential times were used
    residual: F64  # [event] their RMS, in seconds


@dataclass(frozen=True)
class Relocation:
    pairing: Pairing
    plane: Plane
    solution: Solution

    @classmethod
    def of(cls, pairing: Pairing, stations: Stations, speeds: F64) -> "Relocation":
        plane, is_template = Plane(pairing.nodes[0].place), np.array([node.template is None for node in pairing.nodes])
        try:
            start_km = plane.km([node.place for node in pairing.nodes])
        except ValueError as error:
            raise InputError(f"the detections' locations: {error}") from None
        sensors = sensors_km(pairing.channels, stations, plane) if pairing.channels else np.empty((0, 3))
        return cls(pairing, plane, relocate(start_km, is_template, pairing.links, sensors, speeds))

    def rows(self) -> Iterator[list[object]]:
        """A catalogue in time order, with its header."""
        yield ["id", "time", *KEYS[self.plane.frame], "magnitude", "template", "relocated", "times", "residual_s"]
        found = self.solution
        for n, node in sorted(enumerate(self.pairing.nodes), key=lambda each: each[1].time_ns):
            time, place = format_time(node.time_ns + to_ns(found.shift[n])), self.plane.place(found.km[n]).to_dict()
            quality = int(found.relocated[n]), int(found.times[n]), float(f"{found.residual[n]:.3g}")
            yield [node.id, time, *place.values(), node.magnitude, node.template, *quality]

    def describe(self) -> str:
        new = np.array([node.template is not None for node in self.pairing.nodes])
        return (
            f"{self.solution.relocated[new].sum()} of {new.sum()} detections relocated, beside {(~new).sum()} templates"
        )


def relocate(start_km: F64, is_template: Bool, links: Links, sensors: F64, speeds: F64) -> Solution:
    """`sensors` is [channel, axis] in km, NaN where it is unknown; `speeds` is [phase] in km/s."""
    count, slowest = len(start_km), speeds.min()
    links = Links._make(column[np.isfinite(sensors[links.channel, 0])] for column in links)
    stations = np.unique(np.nan_to_num(sensors), axis=0, return_inverse=True)[1].ravel()
    # Every unknown is in seconds, so that one damping serves kilometres and millimetres.
    moves, trust = np.zeros((count, 4)), links.weight
    weights = trust
    for number in range(_ROUNDS + 1):
        residuals, slopes = _residuals(start_km + moves[:, :3] * slowest, moves[:, 3], links, sensors, speeds)
        if number and weights.any():
            weights = trust * _robust_weights(residuals, links.phase)
        if number == _ROUNDS or not weights.any():
            break
        # The better the times fit, the less the start counts.
        loose = (np.median(abs(residuals)) + 1e-15) / (_EXPECTED_MOVE * np.median(abs(links.seconds)) + 1e-12)
        damping = np.where(is_template, _TEMPLATE_DAMPING, min(max(loose, 0.003), 1))[:, None] * [1, 1, 1, 0.01]
        system = scipy.sparse.vstack([slopes.multiply(np.sqrt(weights)[:, None]), scipy.sparse.diags(damping.ravel())])
        wanted = np.concatenate([np.sqrt(weights) * residuals, -(damping * moves).ravel()])
        moves += scipy.sparse.linalg.lsmr(system.tocsr(), wanted, atol=1e-7, btol=1e-7)[0].reshape(count, 4)

    used = np.tile(weights > 0, 2)
    events = np.concatenate([links.first, links.second])[used]
    times = np.bincount(events, minlength=count)
    seen = np.unique(np.stack([events, np.tile(stations[links.channel], 2)[used]]), axis=1)[0]
    relocated = (times >= LEAST_TIMES) & (np.bincount(seen, minlength=count) >= LEAST_STATIONS)
    squares = np.bincount(events, np.tile(residuals, 2)[used] ** 2, count)
    moves *= relocated[:, None]
    return Solution(start_km + moves[:, :3] * slowest, moves[:, 3], relocated, times, np.sqrt(squares / times.clip(1)))


def _robust_weights(residuals: F64, phases: I64) -> F64:
    """Outliers weigh nothing, and the phase whose times scatter more weighs less."""
    spread = np.empty(len(residuals))
    for phase in np.unique(phases):
        spread[phases == phase] = 1.4826 * np.median(abs(residuals[phases == phase])) + 1e-15
    weights: F64 = (spread.min() / spread * (1 - (residuals / (_OUTLIER_DEVIATIONS * spread)) ** 2).clip(0)) ** 2
    return weights


def _residuals(km: F64, shifts: F64, links: Links, sensors: F64, speeds: F64) -> tuple[F64, "scipy.sparse.csr_array"]:
    """Observed less computed differential times, and the latter's slopes [link, 4 x event]."""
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
