"""This module lists the kinds of site that can be simulated: a local network, a regional one, and a laboratory rig."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from detector.core.config.starter import format_number
from detector.core.datatypes.arrays import F64
from detector.core.datatypes.place import KM_A_UNIT, Frame


@dataclass(frozen=True)
class Setting:
    """A setting holds the physical parameters of one kind of simulated site, and the search settings that suit them.

    Lengths are in `unit`, and coordinates come in the order east, north, down.
    """

    unit: Frame
    rate: float
    band: tuple[float, float]
    before: float
    separation: float
    p_speed: float  # The speed is in `unit` per second.
    coda_seconds: float  # In this time the coda's amplitude falls by a factor of e.
    corner_hz: float  # This is the corner frequency of an event that is as strong as the noise.
    magnitude: float  # This is the magnitude of an event that is as strong as the noise.
    zone_centre: tuple[float, float, float]
    zone_radii: tuple[float, float, float]  # The sources' zone is a flat ellipsoid: a fault or a fracture.
    channel: str  # This pattern becomes a channel's id when it is formatted with the station's number.
    place_sensors: Callable[[int, np.random.Generator], F64]
    channels: int = 16  # This is the default number of channels.
    event_rate: float = 0.03  # This is the default number of events per hop, of all sizes.
    catalogued_size: float = 2.5  # A trigger and a picker would catalogue events of at least this size: one in twenty.
    patch_wavelengths: float = 0.45  # Events scatter around their patch's centre by this many wavelengths.
    threshold: float = 0.25  # This threshold holds for 16 channels or more, and is raised for fewer.

    @property
    def s_speed(self) -> float:
        return self.p_speed / 1.73

    @property
    def wavelength(self) -> float:
        """Return the wavelength of S waves in the middle of the band, in `unit`."""
        return 2 * self.s_speed / sum(self.band)

    def config(self, channels: int) -> str:
        """Return the text of a configuration file that suits this setting with so many channels."""
        return (
            f"sampling_rate: {format_number(self.rate)}\n"
            f"band: [{format_number(self.band[0])}, {format_number(self.band[1])}]\n"
            f"template: {{before: {format_number(self.before)}, length: {format_number(1024 / self.rate)}}}\n"
            f"detection: {{threshold: {max(self.threshold, round(self.threshold * 4 * channels**-0.5, 2))},"
            f" min_separation: {format_number(self.separation)}, min_channels: {(channels + 1) // 2}}}\n"
            f"medium: {{p_speed: {self.p_speed * KM_A_UNIT[self.unit]:g}}}\n"
        )


def at_the_surface(count: int, rng: np.random.Generator, reach_km: float = 14) -> F64:
    """Return coordinates for `count` surface sensors, in a disturbed sunflower pattern of radius `reach_km`."""
    radius, angle = (
        reach_km * np.sqrt((np.arange(count) + 0.5) / count),
        2.4 * np.arange(count) + rng.normal(0, 0.2, count),
    )
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), np.zeros(count)])


def _on_the_specimen(count: int, rng: np.random.Generator) -> F64:
    """Return the coordinates in mm of sensors in a spiral on the four long faces of a 65 x 65 x 130 mm specimen."""
    face, along = np.arange(count) % 4, rng.uniform(-22, 22, count)
    out = np.where(face < 2, 32.5, -32.5)
    return np.column_stack(
        [np.where(face % 2, along, out), np.where(face % 2, out, along), np.linspace(-50, 50, count)]
    )


SETTINGS = {
    "seismic": Setting(
        unit="km",
        rate=100.0,
        band=(2.0, 15.0),
        before=0.0,
        separation=3.0,
        p_speed=5.8,
        coda_seconds=2.5,
        corner_hz=14.0,
        magnitude=0.0,
        zone_centre=(0.0, 0.0, 6.0),
        zone_radii=(1.5, 0.2, 0.8),
        channel="XX.S{:02}..HHZ",
        place_sensors=at_the_surface,
    ),
    "regional": Setting(
        unit="km",
        rate=100.0,
        band=(2.0, 12.0),
        before=0.5,
        separation=3.0,
        p_speed=5.8,
        coda_seconds=2.5,
        corner_hz=14.0,
        magnitude=0.5,
        zone_centre=(0.0, 0.0, 9.0),
        zone_radii=(100.0, 100.0, 6.0),
        channel="XX.R{:03}..HH",
        place_sensors=at_the_surface,
        channels=300,
    ),
    "rig": Setting(
        unit="mm",
        rate=1e7,
        band=(5e4, 3e5),
        before=5e-6,
        separation=5e-5,
        p_speed=5e6,
        coda_seconds=4e-5,
        corner_hz=8e5,
        magnitude=-8.0,
        zone_centre=(0.0, 0.0, 0.0),
        zone_radii=(30.0, 15.0, 60.0),
        channel="LB.A{:02}..FHZ",
        place_sensors=_on_the_specimen,
    ),
}
# This is the rig with the window and the threshold of Naoi and Hirano's paper. The other three numbers are fitted to
# the paper's counts: 1.5% of the catalogue has a twin, 10.5 times as many events can be relocated as are catalogued,
# and that is one event in 550 windows.
SETTINGS["paper"] = replace(
    SETTINGS["rig"], before=1e-5, threshold=0.2, patch_wavelengths=0.1, catalogued_size=4.5, event_rate=0.008
)
