"""This module simulates the small swarm that `wavehash.example_data` hands out.

The events of `wavehash simulate` are mostly weak and unlike one another, so that a search is tested hard. Here they
repeat closely on a few patches of a fault, so that half an hour is enough for families and a relocation.
"""

from dataclasses import dataclass

import numpy as np

from detector.core.datatypes.arrays import F64
from detector.core.datatypes.packet import Packet
from detector.core.datatypes.timebase import parse_time
from detector.simulation.record import SimulatedSite
from detector.simulation.seismicity import Source
from detector.simulation.setting import SETTINGS, Setting

_START_NS = parse_time("2024-06-01T00:00:00Z")
_SAMPLES, _CHANNELS = 180_000, 10
_PATCHES_KM = np.array([(-0.6, -0.15, 5.7), (-0.2, -0.05, 6.2), (0.25, 0.1, 5.9), (0.6, 0.2, 6.3)])
_EVENTS_OF_PATCH = (20, 16, 14, 10)
_SCATTER_KM = (0.03, 0.01, 0.02)  # An event strays so far east, north and down from the centre of its patch.
_MECHANISM_SCATTER = 0.05
_SMALLEST_SIZE, _LARGEST_SIZE = 1.5, 40.0  # A size is an event's RMS over the noise's.


@dataclass(frozen=True)
class ExampleSwarm:
    """This holds a simulated record and its true events. Places are kilometres east, north and down."""

    setting: Setting
    config: str  # This YAML suits the record.
    start_ns: int
    packets: list[Packet]
    channels: list[str]
    sensors_km: F64  # There is a row for each channel.
    sources: list[Source]  # They are in time order.


def example_swarm() -> ExampleSwarm:
    """Simulate half an hour of 60 events on four patches, recorded by ten sensors. Every call gives the same swarm."""
    rng, setting = np.random.default_rng(0), SETTINGS["seismic"]
    site = SimulatedSite(setting, _CHANNELS, rng)
    patches = rng.permutation(np.repeat(np.arange(len(_PATCHES_KM)), _EVENTS_OF_PATCH))
    mechanisms = rng.standard_normal((len(_PATCHES_KM), 3, 3))
    spacing, sources = (_SAMPLES - 4000) / len(patches), []
    for slot, patch in enumerate(patches.tolist()):
        moment = mechanisms[patch] + _MECHANISM_SCATTER * rng.standard_normal((3, 3))
        moment = (moment + moment.T) / np.linalg.norm(moment + moment.T)
        size = _SMALLEST_SIZE / rng.uniform(_SMALLEST_SIZE / _LARGEST_SIZE, 1)  # The b-value is 1.
        place = _PATCHES_KM[patch] + rng.normal(0, _SCATTER_KM)
        sample = 3000 + (slot + rng.uniform(-0.25, 0.25)) * spacing
        sources.append(Source(sample, place, moment, size, size ** (-1 / 6), patch))
    packets = list(site.record(_START_NS, _SAMPLES, iter(sources), rng, lambda source: None))
    return ExampleSwarm(setting, site.config(), _START_NS, packets, site.channels, site.sensors, sources)
