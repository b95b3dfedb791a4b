"""This module computes how long P and S take from a hypocentre to the sensors, in a uniform or a layered medium."""

from collections.abc import Iterator

import numpy as np

from detector.catalog.event import PHASES
from detector.catalog.velocity_model import velocity_profile
from detector.core.config.schema import MediumConfig
from detector.core.datatypes.arrays import F64, I64, Bool
from detector.core.io.errors import InputError

# The table has about this many nodes on each axis, not counting the depths of interfaces.
_SOURCE_DEPTHS, _SENSOR_DEPTHS, _DISTANCES = 24, 4, 400
_DEPTHS_KM = (-10.0, 800.0)
# A site with Cartesian coordinates is scaled to this extent, at which the earth is flat and TauP still resolves layers.
_FLAT_KM = 20.0


def travel_times(medium: MediumConfig, sources: F64, sensors: F64, geographic: bool = True) -> Iterator[F64]:
    """Yield each source's travel times in seconds, by sensor and phase, with NaN where a place is unknown.

    `sources` and `sensors` have the rows of `points_km`: three coordinates of the epicentre, and the depth in km.
    """
    if not (medium.layers or medium.model):
        speeds = np.array([medium.speeds[phase] for phase in PHASES])
        return (np.linalg.norm(sensors - source, axis=1)[:, None] / speeds for source in sources)
    profile, scale = velocity_profile(medium), 1.0
    if not geographic and medium.layers and len(points := _known(np.concatenate([sources, sensors]))):
        top = np.array([0, 0, 0, points[:, 3].min()])
        scale = _FLAT_KM / (float(np.linalg.norm(np.ptp(points, axis=0))) or _FLAT_KM)
        sources, sensors, profile[:, 0] = (
            (sources - top) * scale,
            (sensors - top) * scale,
            (profile[:, 0] - top[3]) * scale,
        )
    sources, sensors = (np.where(_is_in_the_earth(p[:, 3:]), p, np.nan) for p in (sources, sensors))
    if not (len(_known(sources)) and len(_known(sensors))):
        return (np.full((len(sensors), len(PHASES)), np.nan) for _ in sources)
    table = _Table(profile, _known(sources), _known(sensors), geographic, medium.model or "medium.layers")
    return (table.seconds(source, sensors) / scale for source in sources)


def _is_in_the_earth(depths: F64) -> Bool:
    return np.asarray((depths >= _DEPTHS_KM[0]) & (depths <= _DEPTHS_KM[1]))


def _known(points: F64) -> F64:
    """Return the points whose coordinates are all known."""
    return np.asarray(points[np.isfinite(points).all(axis=1)])


class _Table:
    """This table holds TauP's travel time divided by the straight distance, by source depth, sensor depth and distance.

    That ratio can be interpolated because it is smooth even beside the source, where the time is not.
    """

    def __init__(self, profile: F64, sources: F64, sensors: F64, geographic: bool, name: str) -> None:
        from detector.catalog.first_arrivals import EARTH_KM, FirstArrivals

        self._radius = EARTH_KM if geographic else None
        interfaces = profile[1:, 0][np.diff(profile[:, 0]) == 0]
        self._source_depths = _depths(sources[:, 3], _SOURCE_DEPTHS, interfaces)
        self._sensor_depths = _depths(
            sensors[:, 3], _SENSOR_DEPTHS + int(min(np.ptp(sensors[:, 3]) / 2, 5)), interfaces
        )
        furthest = max(self._along_the_surface(source, sensors).max() for source in sources)
        self._distances = np.r_[0, np.geomspace(0.01, max(furthest, 1), _DISTANCES)]
        try:
            rays = FirstArrivals(profile, min(self._source_depths[0], self._sensor_depths[0]))

            def slowness(source: float, sensor: float) -> F64:
                with np.errstate(divide="ignore", invalid="ignore"):
                    straight = np.hypot(self._distances, source - sensor)[:, None]
                    ratios = rays.seconds(source, sensor, self._distances) / straight
                ratios[0] = ratios[0] if source != sensor else 1 / rays.speeds(source)
                # Between equal depths TauP may have no ray for the first few distances.
                lit = np.isfinite(ratios).T
                both = zip(ratios.T, lit, strict=True)
                return np.transpose([np.interp(self._distances, self._distances[k], ratio[k]) for ratio, k in both])

            self._slowness = np.array([[slowness(a, b) for b in self._sensor_depths] for a in self._source_depths])
        except Exception as error:  # TauP raises many kinds of exception.
            raise InputError(f"{name}: TauP cannot trace rays through it: {error}") from None

    def seconds(self, source: F64, sensors: F64) -> F64:
        """Return the interpolated travel times from one source, by sensor and phase."""
        distances = self._along_the_surface(source, sensors)
        slowness = sum(
            (a * b * c)[:, None] * self._slowness[i, j, k]
            for i, a in _neighbours(self._source_depths, source[3:])
            for j, b in _neighbours(self._sensor_depths, sensors[:, 3])
            for k, c in _neighbours(self._distances, distances)
        )
        return np.asarray(slowness * np.hypot(distances, source[3] - sensors[:, 3])[:, None])

    def _along_the_surface(self, source: F64, sensors: F64) -> F64:
        chords: F64 = np.linalg.norm(sensors[:, :3] - source[:3], axis=1)
        return 2 * self._radius * np.arcsin(np.minimum(chords / 2 / self._radius, 1)) if self._radius else chords


def _depths(depths: F64, count: int, interfaces: F64) -> F64:
    """Return the depths at which to tabulate: the given depths themselves, if at most `count` are distinct.

    Otherwise return the interfaces within their range, and `count` steps that are finer where the depths crowd.
    """
    if len(nodes := np.unique(depths.round(3))) > count:
        even = np.linspace(nodes[0], nodes[-1], count)
        steps = np.interp(
            np.linspace(0, 2, count), np.linspace(0, 1, count) + np.searchsorted(nodes, even) / (len(nodes) - 1), even
        )
        nodes = np.unique(np.r_[steps, interfaces[(nodes[0] < interfaces) & (interfaces < nodes[-1])]].round(3))
    return nodes


def _neighbours(nodes: F64, values: F64) -> list[tuple[I64, F64]]:
    """Return the index and the weight of the node on either side of each value, for linear interpolation."""
    place = np.interp(np.nan_to_num(values), nodes, np.arange(len(nodes)))
    below = place.astype(np.int64)
    return [(below, 1 - (place - below)), (np.minimum(below + 1, len(nodes) - 1), place - below)]
