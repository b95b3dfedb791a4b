"""This module holds the place of an event or a sensor, and converts places to kilometres."""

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
    """A place is a position in geographic or in Cartesian coordinates.

    `first`, `second` and `down` are the latitude, the longitude and the kilometres below sea level. In a Cartesian
    frame they are east, north and down, in the frame's unit. `down` is None if the depth is unknown.
    """

    frame: Frame
    first: float
    second: float
    down: float | None

    def to_dict(self) -> dict[str, float | None]:
        return dict(zip(KEYS[self.frame], (self.first, self.second, self.down), strict=True))

    @classmethod
    def from_dict(cls, values: Mapping[str, float | None]) -> "Place":
        """Build a place from keys such as `latitude` or `x_mm`.

        Raise ValueError if the horizontal position is missing.
        """
        for frame, keys in KEYS.items():
            first, second, down = map(values.get, keys)
            if first is not None and second is not None:
                return cls(frame, first, second, down)
        raise ValueError(f"a location needs {' and '.join(KEYS['geographic'][:2])}, or x and y with a unit")


class LocalProjection:
    """A local projection converts places to and from kilometres east, north and down.

    Geographic places are measured from a centre, and the projection serves up to about 100 km from there.
    """

    def __init__(self, centre: Place) -> None:
        self.frame = centre.frame
        self._centre = np.array([centre.second, centre.first, 0.0])
        squeeze = 1 - _ECCENTRICITY_SQUARED * math.sin(math.radians(centre.first)) ** 2
        east, north = math.cos(math.radians(centre.first)), (1 - _ECCENTRICITY_SQUARED) / squeeze
        self.km_a_degree = np.array([*(np.radians([east, north]) * _EQUATOR_KM / math.sqrt(squeeze)), 1.0])

    def km(self, places: Sequence[Place]) -> F64:
        """Return one row of east, north and down for each place, with NaN for an unknown depth.

        Raise ValueError if a place is geographic and the projection's centre is Cartesian, or the reverse.
        """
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
        """Return the place that lies at these kilometres east, north and down."""
        if self.frame != "geographic":
            first, second, down = (km / KM_A_UNIT[self.frame]).tolist()
        else:
            second, first, down = (km / self.km_a_degree + self._centre).tolist()
            second = (second + 180) % 360 - 180
        return Place(self.frame, round(first, 7), round(second, 7), None if math.isnan(down) else round(down, 7))


def points_km(places: Sequence[Place | None]) -> F64:
    """Return one row for each place: three Cartesian coordinates of the epicentre, and the depth.

    NaN stands for an unknown value. The distance between two rows is the distance between the places, at any range.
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
    """Tell whether two places are known to lie more than `km` apart.

    If a depth is unknown, the epicentres decide. If a place or `km` is None, the answer is False.
    """
    return km is not None and bool(np.nansum(np.diff(points_km([one, other]), axis=0) ** 2) > km * km)
