"""This module makes the demo's data: a past with catalogued events, and a present with weaker repeats of them."""

from dataclasses import dataclass

import numpy as np

from detector.catalog.event import Event
from detector.core.datatypes.packet import Packet
from detector.core.datatypes.timebase import Grid, parse_time
from detector.simulation.network import RATE, Quake, SimulatedNetwork

CONFIG = """\
sampling_rate: 100
band: [2, 15]
template: {before: 0.5, length: 8.0}
detection: {threshold: 0.25, min_separation: 3.0, min_channels: 4}
"""
# The shortlist here is so short that the search uses it even for the demo's small library.
SMALL_CONFIG = f"{CONFIG}search: {{shortlist: 4}}\n"
_PAST_NS, _PRESENT_NS = parse_time("2024-01-01T00:00:00Z"), parse_time("2024-02-01T00:00:00Z")
_SPACING_SAMPLES = 4000


@dataclass(frozen=True)
class Scenario:
    """A scenario holds a past record with its catalogue, and a present record with the true list of its repeats."""

    past: list[Packet]
    catalog: list[Event]
    present: list[Packet]
    planted: list[Event]  # These are the present's events. Each has the id of the catalogued event that it repeats.


def scenario(stations: int = 6, sources: int = 24, repeats: int = 30, seed: int = 0) -> Scenario:
    """Simulate one catalogued event at each source, and then repeats with 0.5 to 3 times the RMS of the noise."""
    network, rng = SimulatedNetwork(stations, sources, seed), np.random.default_rng(seed + 1)

    def sample(slot: int) -> int:
        return slot * _SPACING_SAMPLES + int(rng.integers(1000, _SPACING_SAMPLES - 1500))

    def events(start_ns: int, quakes: list[Quake]) -> list[Event]:
        return [
            Event(f"ev{q.source + 1:02}", start_ns + Grid(RATE).time_ns(q.sample), network.picks_ns(start_ns, q))
            for q in quakes
        ]

    known = [Quake(sample(source), source, rng.uniform(3, 10)) for source in range(sources)]
    sizes, likenesses = np.exp(rng.uniform(np.log(0.5), np.log(3), repeats)), rng.uniform(0.7, 0.98, repeats)
    new = [Quake(sample(n), int(rng.integers(sources)), sizes[n], likenesses[n]) for n in range(repeats)]
    return Scenario(
        past=network.record(_PAST_NS, sources * _SPACING_SAMPLES, known),
        catalog=events(_PAST_NS, known),
        present=network.record(_PRESENT_NS, repeats * _SPACING_SAMPLES, new),
        planted=events(_PRESENT_NS, new),
    )
