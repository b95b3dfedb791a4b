"""Where an event or a sensor is."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from detector.core.datatypes.arrays import F64

Frame = Literal["geographic", "km", "m", "mm"]
KEYS: dict[Frame, tuple[str, str, str]] = {
    "geographic": ("latitude", "longitude", "depth_km"),
    "km": ("x_km", "y_km", "z_km"),
    "m": ("x_m", "y_m", "z_m"),
    "mm": ("x_mm", "y_mm", "z_mm"),
}
KM_A_UNIT: dict[Frame, float] = {"geographic": 1.0, "km": 1.0, "m": 1e-3, "mm": 1e-6}
_EQUATOR_KM, _ECCENTRICITY_SQUARED = 6378.137, 0.00669438


@dataclass(frozen=True, slots=True)
class Place:
    """Latitude, longitude and kilometres below sea level; or east, north and down. The third may be unknown."""

    frame: Frame
    first: float
    second: float
    down: float | None

    def to_dict(self) -> dict[str, float | None]:
        return dict(zip(KEYS[self.frame], (self.first, self.second, self.down), strict=True))

    @classmethod
    def from_dict(cls, values: Mapping[str, float | None]) -> "Place":
        """Raises ValueError."""
        for frame, keys in KEYS.items():
            first, second, down = map(values.get, keys)
            if first is not None and second is not None:
                return cls(frame, first, second, down)
        raise ValueError(f"a location needs {' and '.join(KEYS['geographic'][:2])}, or x and y with a unit")


class Plane:
    """Kilometres east, north and down around a place. For geographic ones it serves up to some 100 km."""

    def __init__(self, centre: Place) -> None:
        self.frame = centre.frame
        self._centre = np.array([centre.second, centre.first, 0.0])
        squeeze = 1 - _ECCENTRICITY_SQUARED * math.sin(math.radians(centre.first)) ** 2
        east, north = math.cos(math.radians(centre.first)), (1 - _ECCENTRICITY_SQUARED) / squeeze
        self.km_a_degree = np.array([*(np.radians([east, north]) * _EQUATOR_KM / math.sqrt(squeeze)), 1.0])

    def km(self, places: Sequence[Place]) -> F64:
        """[place, axis], with NaN for an unknown depth. Raises ValueError for places of the other kind."""
        if any((place.frame == "geographic") != (self.frame == "geographic") for place in places):
            raise ValueError("geographic and Cartesian coordinates cannot be mixed")
        values = np.array([(p.first, p.second, p.down) for p in places], np.float64).reshape(-1, 3)
        if self.frame != "geographic":
            values *= np.array([KM_A_UNIT[place.frame] for place in places]).reshape(-1, 1)
            return values
        offsets = values[:, [1, 0, 2]] - self._centre
        offsets[:, 0] = (offsets[:, 0] + 180) % 360 - 180
        scaled: F64 = offsets * self.km_a_degree
        return scaled

    def place(self, km: F64) -> Place:
        if self.frame != "geographic":
            first, second, down = (km / KM_A_UNIT[self.frame]).tolist()
        else:
            second, first, down = (km / self.km_a_degree + self._centre).tolist()
            second = (second + 180) % 360 - 180
        return Place(self.frame, round(first, 7), round(second, 7), None if math.isnan(down) else round(down, 7))


def points_km(places: Sequence[Place | None]) -> F64:
    """[place, 4]: three coordinates of the epicentre in space, and the depth. NaN stands for what is unknown.

    The distance between two such points is that between the places, at any range.
    """
    points = np.full((len(places), 4), np.nan)
    for point, place in zip(points, places, strict=True):
        if place and place.frame == "geographic":
            latitude, longitude = math.radians(place.first), math.radians(place.second)
            radius = _EQUATOR_KM / math.sqrt(1 - _ECCENTRICITY_SQUARED * math.sin(latitude) ** 2)
            out, up = radius * math.cos(latitude), radius * (1 - _ECCENTRICITY_SQUARED) * math.sin(latitude)
            point[:] = out * math.cos(longitude), out * math.sin(longitude), up, place.down
        elif place:
            point[:] = np.array([place.first, place.second, 0, place.down], np.float64) * KM_A_UNIT[place.frame]
    return points


def further_apart(one: Place | None, other: Place | None, km: float | None) -> bool:
    """Whether they are known to be. Without a depth, the epicentres decide."""
    return km is not None and bool(np.nansum(np.diff(points_km([one, other]), axis=0) ** 2) > km * km)
