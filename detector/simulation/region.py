"""This module simulates a regional network of three-component stations that are some 20 km apart."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from detector.core.datatypes.arrays import F32, I64
from detector.core.datatypes.packet import Packet
from detector.core.datatypes.timebase import Grid
from detector.simulation.medium import RESPONSE_SAMPLES, Medium
from detector.simulation.record import CHUNK_SAMPLES, NOISE_COUNTS, Noise, SimulatedSite
from detector.simulation.seismicity import Source
from detector.simulation.setting import Setting, at_the_surface

_COMPONENTS = "ZNE"
_P_STATIONS, _S_STATIONS = 8, 6  # This many stations have a P pick and an S pick, which makes 20 windows.
_SCATTER_KM = 3.0
_LEAD_SAMPLES = 512  # An event's record starts this many samples ahead of the origin time.


class Region(SimulatedSite):
    """A region is a simulated site so wide that an event reaches only the nearest stations, which have picks."""

    def __init__(self, setting: Setting, channels: int, rng: np.random.Generator) -> None:
        """Lay out the stations. The number of channels is rounded up to whole stations, and the area grows with it."""
        count = -(-channels // len(_COMPONENTS))
        radius = setting.zone_radii[0] * (len(_COMPONENTS) * count / setting.channels) ** 0.5
        self.setting = replace(setting, zone_radii=(radius, radius, setting.zone_radii[2]))
        self.channels = [setting.channel.format(n + 1) + letter for n in range(count) for letter in _COMPONENTS]
        self.sensors = at_the_surface(count, rng, 1.1 * radius).repeat(len(_COMPONENTS), axis=0)
        self._seed = int(rng.integers(2**63))
        self._around = lru_cache(maxsize=1024)(self._surroundings)
        self._populate(rng)

    def config(self) -> str:
        setting, stations = self.setting, len(self.channels) // len(_COMPONENTS)
        windows = min(stations, _P_STATIONS) + 2 * min(stations, _S_STATIONS)
        return (
            f"sampling_rate: {setting.rate:g}\n"
            f"band: [{setting.band[0]:g}, {setting.band[1]:g}]\n"
            f"template: {{before: {setting.before:g}, length: 4, phases: {{P: Z, S: NE}}}}\n"
            f"detection: {{mad_multiple: 12, min_separation: {setting.separation:g},"
            f" min_channels: {(windows + 1) // 2}, independent_km: 60}}\n"
            f"medium: {{p_speed: {setting.p_speed:g}}}\n"
        )

    def waves(self, source: Source) -> tuple[I64, F32]:
        channels, medium = self._around(source.patch)
        return channels, medium.waves(source)

    def picks(self, source: Source) -> Iterator[tuple[str, str, float]]:
        verticals = self._around(source.patch)[0][:: len(_COMPONENTS)]
        for phase, speed, count in (("P", self.setting.p_speed, _P_STATIONS), ("S", self.setting.s_speed, _S_STATIONS)):
            for channel in verticals[:count]:
                yield self.channels[channel], phase, float(np.linalg.norm(self.sensors[channel] - source.place)) / speed

    def past(
        self,
        start_ns: int,
        samples: int,
        sources: Iterator[Source],
        rng: np.random.Generator,
        on_source: Callable[[Source], object],
    ) -> Iterator[Packet]:
        """Yield only the seconds around each event, on the stations nearby, as a data centre would cut them."""
        size, grid = _LEAD_SAMPLES + RESPONSE_SAMPLES, Grid(self.setting.rate)
        noise = Noise(self.setting, len(self._around(0)[0]), rng)
        for number, source in enumerate(sources):
            if not (slot := number % (CHUNK_SAMPLES // size)):
                chunk = noise.chunk()
            (channels, waves), cut = self.waves(source), chunk[:, slot * size :][:, :size]
            cut[:, _LEAD_SAMPLES:] += self._gain * waves
            on_source(source)
            first_ns = start_ns + grid.time_ns(int(source.sample) - _LEAD_SAMPLES)
            for channel, trace in zip(channels, np.rint(cut * NOISE_COUNTS).astype(np.int32), strict=True):
                yield Packet(self.channels[channel], first_ns, self.setting.rate, trace)

    def _surroundings(self, patch: int) -> tuple[I64, Medium]:
        """Return the channels that are nearest to a fault patch, and the medium between the patch and their sensors."""
        centre = self.seismicity.places[patch]
        nearest = np.argsort(np.linalg.norm(self.sensors - centre, axis=1), kind="stable")
        channels, rng = nearest[: len(_COMPONENTS) * _P_STATIONS], np.random.default_rng([self._seed, patch])
        return channels, Medium(self.setting, self.sensors[channels], centre, rng, _SCATTER_KM)
