"""This module draws when and where simulated events happen, how large they are, and how they slip."""

import heapq
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from detector.core.datatypes.arrays import F64
from detector.simulation.setting import Setting

# A size is the RMS of a typical event's first 1024 samples in the band, in units of the usual noise's RMS.
SMALLEST_SIZE = 0.3
_LARGEST_SIZE = 2500.0
# Swarms and fracture experiments have such a b-value. At 1, fewer than half of the detections would be weak.
_B_VALUE = 1.4
_PATCHES = 1000
# This weighs the random part of an event's moment tensor against the tensor of the event's patch.
_MECHANISM_SCATTER = 1.0
_TRIGGERED_SHARE = 0.5
_PRODUCTIVITY_EXPONENT = 0.5
_OMORI_SAMPLES, _OMORI_EXPONENT = 2000.0, 1.5


@dataclass(frozen=True)
class Source:
    """A source is one simulated event, with its origin, mechanism and size."""

    sample: float  # This is the origin time, in samples from the record's start.
    place: F64
    moment: F64  # The moment tensor has unit norm.
    size: float
    corner: float  # This is the corner frequency, relative to that of a typical event of size 1.
    patch: int


class Seismicity:
    """Seismicity draws events that crowd in fault patches of uneven activity.

    Each patch has a mechanism, which the patch's events share in part.
    """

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
        """Yield `count` events that are large enough for a catalogue, one near the middle of every `spacing` samples.

        The even spacing stands for a long record from which the quiet time has been cut out.
        """
        for slot in range(count):
            yield self._source((slot + 0.5) * spacing + rng.uniform(-256, 256), self._catalogued_size, None, rng)

    def sequence(self, per_sample: float, rng: np.random.Generator) -> Iterator[Source]:
        """Yield events without end, in time order, at a mean rate of `per_sample` events per sample.

        Each event triggers others on its patch by Omori's law, and a large event triggers more.
        """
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
            productivity *= 1 - _PRODUCTIVITY_EXPONENT / _B_VALUE  # This factor makes the mean productivity 1.
            for wait in _OMORI_SAMPLES * rng.pareto(_OMORI_EXPONENT - 1, rng.poisson(_TRIGGERED_SHARE * productivity)):
                heapq.heappush(due, (sample + wait, next(order), source.patch))
            yield source

    def _source(self, sample: float, least_size: float, patch: int | None, rng: np.random.Generator) -> Source:
        """Draw an event with a Gutenberg-Richter size from `least_size` up, on `patch` or on a random patch."""
        patch = int(np.searchsorted(self._shares[:-1], rng.random())) if patch is None else patch
        size = least_size / rng.uniform((least_size / _LARGEST_SIZE) ** _B_VALUE, 1) ** (1 / _B_VALUE)
        place = self.places[patch] + rng.normal(0, self._spread, 3)
        while (abs(place - self._centre) > self._radii).any():
            place = self.places[patch] + rng.normal(0, self._spread, 3)
        moment = self._moments[patch] + _MECHANISM_SCATTER * _tensor(rng)
        corner = size ** (-1 / 6) * rng.lognormal(0, 0.25)
        return Source(sample, place, moment / np.linalg.norm(moment), size, corner, patch)


def _tensor(rng: np.random.Generator) -> F64:
    """Return a random symmetric moment tensor of unit norm."""
    values = rng.standard_normal((3, 3))
    unit: F64 = (values + values.T) / np.linalg.norm(values + values.T)
    return unit
