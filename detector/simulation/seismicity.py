"""When and where events happen, how large they are, and how they slip."""

import heapq
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from detector.core.datatypes.arrays import F64
from detector.simulation.setting import Setting

# Sizes are the RMS of a typical event's first 1024 samples in the band, in units of the usual noise's.
SMALLEST_SIZE = 0.3
_LARGEST_SIZE = 2500.0
_B_VALUE = 1.4  # As in swarms and fracture experiments. At 1, fewer than half of the detections would be weak.
_PATCHES = 1000
_MECHANISM_SCATTER = 1.0  # An event's own part of its moment tensor, against its patch's.
_TRIGGERED_SHARE = 0.5
_PRODUCTIVITY_EXPONENT = 0.5
_OMORI_SAMPLES, _OMORI_EXPONENT = 2000.0, 1.5


@dataclass(frozen=True)
class Source:
    sample: float  # Of the origin time, counted from the record's start.
    place: F64
    moment: F64  # A tensor of unit norm.
    size: float
    corner: float  # Its corner frequency, relative to that of a typical event of size 1.
    patch: int


class Seismicity:
    """Events crowd in patches of uneven activity. Each patch has a mechanism, which its events share in part."""

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        directions = rng.standard_normal((_PATCHES, 3))
        in_ball = directions / np.linalg.norm(directions, axis=1, keepdims=True) * rng.random((_PATCHES, 1)) ** (1 / 3)
        self._spread = setting.patch_wavelengths * setting.wavelength
        self._catalogued_size = setting.catalogued_size
        self._centre, self._radii = np.array(setting.zone_centre), np.array(setting.zone_radii)
        self.places = self._centre + in_ball * self._radii
        self._moments = [_tensor(rng) for _ in range(_PATCHES)]
        activity = rng.lognormal(0, 1, _PATCHES)
        self._shares = np.cumsum(activity) / activity.sum()

    def catalogued(self, count: int, spacing: int, rng: np.random.Generator) -> Iterator[Source]:
        """Large events with the quiet time between them cut out, one in the middle of every `spacing` samples."""
        for slot in range(count):
            yield self._source((slot + 0.5) * spacing + rng.uniform(-256, 256), self._catalogued_size, None, rng)

    def sequence(self, per_sample: float, rng: np.random.Generator) -> Iterator[Source]:
        """Without end, in time order. Each event triggers others on its patch by Omori's law, a large one more."""
        due: list[tuple[float, int, int | None]] = []
        order = itertools.count()

        def schedule_background(after: float) -> None:
            wait = rng.exponential(1 / (per_sample * (1 - _TRIGGERED_SHARE)))
            heapq.heappush(due, (after + wait, next(order), None))

        schedule_background(0.0)
        while True:
            sample, _, patch = heapq.heappop(due)
            if patch is None:
                schedule_background(sample)
            source = self._source(sample, SMALLEST_SIZE, patch, rng)
            productivity = (source.size / SMALLEST_SIZE) ** _PRODUCTIVITY_EXPONENT
            productivity *= 1 - _PRODUCTIVITY_EXPONENT / _B_VALUE  # So that its mean is 1.
            for wait in _OMORI_SAMPLES * rng.pareto(_OMORI_EXPONENT - 1, rng.poisson(_TRIGGERED_SHARE * productivity)):
                heapq.heappush(due, (sample + wait, next(order), source.patch))
            yield source

    def _source(self, sample: float, least_size: float, patch: int | None, rng: np.random.Generator) -> Source:
        patch = int(np.searchsorted(self._shares[:-1], rng.random())) if patch is None else patch
        size = least_size / rng.uniform((least_size / _LARGEST_SIZE) ** _B_VALUE, 1) ** (1 / _B_VALUE)
        place = self.places[patch] + rng.normal(0, self._spread, 3)
        while (abs(place - self._centre) > self._radii).any():
            place = self.places[patch] + rng.normal(0, self._spread, 3)
        moment = self._moments[patch] + _MECHANISM_SCATTER * _tensor(rng)
        corner = size ** (-1 / 6) * rng.lognormal(0, 0.25)
        return Source(sample, place, moment / np.linalg.norm(moment), size, corner, patch)


def _tensor(rng: np.random.Generator) -> F64:
    values = rng.standard_normal((3, 3))
    unit: F64 = (values + values.T) / np.linalg.norm(values + values.T)
    return unit
