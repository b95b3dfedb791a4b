"""This module computes the travel times of the first P and the first S between two depths, with ObsPy's TauP."""

from itertools import pairwise
from typing import Any

import numpy as np
from obspy.taup.seismic_phase import SeismicPhase
from obspy.taup.taup_create import TauPCreate
from obspy.taup.velocity_layer import VelocityLayer
from obspy.taup.velocity_model import VelocityModel

from detector.catalog.event import PHASES
from detector.core.datatypes.arrays import F64
from detector.core.io.silence import silenced

EARTH_KM = 6371.0
_CORE_KM, _INNER_CORE_KM = 2891.0, 5150.0
# No first arrival within 100 degrees enters the core, but TauP needs a model with a core.
_CORE = [(_CORE_KM, 8.0, 0.0), (_INNER_CORE_KM, 10.3, 0.0), (_INNER_CORE_KM, 11.0, 3.5), (EARTH_KM, 11.3, 3.7)]


class FirstArrivals:
    """FirstArrivals traces rays through a `profile`, whose rows hold a depth in km, a P speed and an S speed.

    TauP knows nothing above its surface, so the planet is resized to have its surface at the depth `top`.
    """

    def __init__(self, profile: F64, top: float) -> None:
        self._top, self._profile = top, profile
        mantle = profile[(profile[:, 0] > top) & (profile[:, 0] < _CORE_KM - 10)]
        rows = np.array([(top, *self.speeds(top)), *mantle, (_CORE_KM, *self.speeds(_CORE_KM - 5)), *_CORE])
        rows[:, 0] -= top
        layers = [
            (upper[0], lower[0], upper[1], lower[1], upper[2], lower[2], 3, 3, 1000, 1000, 500, 500)
            for upper, lower in pairwise(rows)
            if lower[0] > upper[0]
        ]
        radius, cores = EARTH_KM - top, (_CORE_KM - top, _INNER_CORE_KM - top)
        model = VelocityModel("medium", radius, 0, radius, 0, *cores, True, np.array(layers, VelocityLayer))
        with silenced():
            self._model = TauPCreate(None, None).create_tau_model(model)

    def speeds(self, depth: float) -> F64:
        """Return the speeds of P and of S in km/s, just below a depth in km."""
        return np.array([np.interp(depth + 1e-9, self._profile[:, 0], speeds) for speeds in self._profile.T[1:]])

    def seconds(self, one: float, other: float, distances: F64) -> F64:
        """Return the first arrivals' travel times between the depths `one` and `other`, by distance and phase.

        Depths are in km, and distances are in km along sea level. The time is NaN where no ray arrives.
        """
        upper, lower = sorted((one - self._top, other - self._top))
        with silenced():
            model = self._model.depth_correct(lower)
            model = model.split_branch(upper) if 0 < upper < lower else model
            rays = [(SeismicPhase(name.lower(), model, upper), SeismicPhase(name, model, upper)) for name in PHASES]
        angles = distances / EARTH_KM
        curves = [
            [_interpolated_times(up, angles), _interpolated_times(down, angles), _grazing_times(up, down, angles)]
            for up, down in rays
        ]
        return np.asarray(np.fmin.reduce(curves, axis=1).T)


def _grazing_times(up: Any, down: Any, angles: F64) -> F64:
    """Return the earliest travel time of a diffracted wave at each epicentral distance, given in radians.

    Such a wave travels horizontally at a ray's turning depth, and reaches the shadow zone of a low-velocity layer or of
    the core. `up` and `down` are TauP's upgoing and downgoing phases.
    """
    x, t, p = (np.r_[getattr(up, key)[:1], getattr(down, key)][:, None] for key in ("dist", "time", "ray_param"))
    times = np.where((angles >= x) & (p > 0), t + p * (angles - x), np.nan)
    return np.asarray(np.fmin.reduce(times, axis=0, initial=np.nan))


def _interpolated_times(phase: Any, angles: F64) -> F64:
    """Return a TauP phase's earliest travel time at each epicentral distance, given in radians.

    The times are interpolated between the rays that were traced. The square of the time is interpolated over the square
    of the distance, which is exact for a straight ray.
    """
    if len(phase.dist) < 2:
        return np.full(len(angles), np.nan)
    x, t, p = phase.dist, phase.time, phase.ray_param
    inside = (np.minimum(x[:-1], x[1:])[:, None] <= angles) & (angles <= np.maximum(x[:-1], x[1:])[:, None])
    real = (x[:-1] != x[1:]) & (p[:-1] != p[1:])  # Two samples of one ray parameter bound a shadow.
    a, place = np.nonzero(inside & real[:, None])
    b, at = a + 1, angles[place]
    guess = np.sqrt(t[a] ** 2 + (t[b] ** 2 - t[a] ** 2) * (at**2 - x[a] ** 2) / (x[b] ** 2 - x[a] ** 2))
    # The curve lies between its chord and the tangents at both rays.
    chord = t[a] + (t[b] - t[a]) * (at - x[a]) / (x[b] - x[a])
    tangents = t[a] + p[a] * (at - x[a]), t[b] + p[b] * (at - x[b])
    tangent = np.where((p[b] - p[a]) * (x[b] - x[a]) > 0, np.maximum(*tangents), np.minimum(*tangents))
    earliest = np.full(len(angles), np.nan)
    np.fmin.at(earliest, place, guess.clip(np.minimum(chord, tangent), np.maximum(chord, tangent)))
    return earliest
