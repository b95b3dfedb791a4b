"""This module hands out simulated example data for the whole workflow, as ObsPy's objects."""

import math

import obspy
import yaml
from obspy.core.event import Event, Magnitude, Origin
from obspy.core.inventory import Network, Station

from detector.core.config.channels import SeedCodes
from detector.core.datatypes.arrays import F64
from detector.core.datatypes.packet import Packet
from detector.core.datatypes.place import LocalProjection, Place
from detector.simulation.example_swarm import ExampleSwarm, example_swarm
from detector.simulation.seismicity import Source
from wavehash.config import Config, load_config
from wavehash.problems import reporting

_CATALOGUED_EVENTS = 12
# The simulator works in kilometres, which are laid out on the globe around this arbitrary point.
_PLANE = LocalProjection(Place("geographic", 46.0, 8.0, 0.0))
_ROOT, _CREDIT = "smi:local/simulated", "Simulated by wavehash"


@reporting
def example_data() -> tuple[Config, obspy.Catalog, obspy.Stream, obspy.Inventory]:
    """Simulate an earthquake swarm, and return a configuration, a catalogue, the recordings and the stations.

    Nothing in the data is real, and nothing is downloaded. Ten vertical sensors record 60 events in half an hour, at
    100 Hz. The events repeat on four patches of a fault at a depth of 6 km. The catalogue holds the 12 largest with
    their true hypocentres, and the others are left for `detect` to find. Every call returns the same data, in the order
    of the arguments of `build_library`.

    Examples:
        >>> config, catalog, data, stations = wavehash.example_data()
        >>> len(catalog), len(data), len(stations[0])
        (12, 10, 10)
    """
    swarm = example_swarm()
    largest = sorted(swarm.sources, key=lambda source: -source.size)[:_CATALOGUED_EVENTS]
    largest.sort(key=lambda source: source.sample)
    events = [_event(f"ev{number:02}", source, swarm) for number, source in enumerate(largest, 1)]
    stations = [_station(channel, km) for channel, km in zip(swarm.channels, swarm.sensors_km, strict=True)]
    return (
        load_config(yaml.safe_load(swarm.config)),
        obspy.Catalog(events, resource_id=_ROOT, description=_CREDIT),
        obspy.Stream([_trace(packet) for packet in swarm.packets]).merge().sort(),
        obspy.Inventory([Network("XX", stations)], source=_CREDIT),
    )


def _event(name: str, source: Source, swarm: ExampleSwarm) -> Event:
    place, size = _PLANE.place(source.place), swarm.setting.magnitude + math.log10(source.size)
    origin = Origin(
        resource_id=f"{_ROOT}/origin/{name}",
        time=obspy.UTCDateTime(ns=swarm.start_ns) + round(source.sample / swarm.setting.rate, 6),
        latitude=place.first,
        longitude=place.second,
        depth=round(1000 * float(source.place[2]), 1),
    )
    magnitude = Magnitude(resource_id=f"{_ROOT}/magnitude/{name}", mag=round(size, 2), magnitude_type="ML")
    return Event(
        resource_id=f"{_ROOT}/{name}",
        origins=[origin],
        magnitudes=[magnitude],
        preferred_origin_id=origin.resource_id,
        preferred_magnitude_id=magnitude.resource_id,
    )


def _station(channel: str, km: F64) -> Station:
    place = _PLANE.place(km)
    return Station(SeedCodes.of(channel).station, place.first, place.second, elevation=0.0)


def _trace(packet: Packet) -> obspy.Trace:
    timing = {"starttime": obspy.UTCDateTime(ns=packet.start_ns), "sampling_rate": packet.rate}
    return obspy.Trace(packet.samples, SeedCodes.of(packet.channel)._asdict() | timing)
