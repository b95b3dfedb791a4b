"""This module writes a simulation as the files that a user would have, with a table of the true events beside them.

The *past* is a record of catalogued events, from which templates are cut. The *present* is the record to be searched.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import BinaryIO

import numpy as np

from detector.core.datatypes.timebase import DAY_NS, Grid, format_time, parse_time, to_ns
from detector.core.io.errors import InputError
from detector.core.io.files import write_whole
from detector.simulation.record import SimulatedSite
from detector.simulation.region import Region
from detector.simulation.seismicity import Source
from detector.simulation.setting import SETTINGS
from detector.waveforms.files import mseed

_HOP_SAMPLES = 512
_CATALOGUE_SPACING_SAMPLES = 4096
_PRESENT_NS = parse_time("2024-06-01T00:00:00Z")
_FILES = ("config.yaml", "stations.csv", "catalog.csv", "past.mseed", "truth.csv", "present.mseed")
_PICKS = "picks.csv"


@dataclass(frozen=True)
class SimulationSettings:
    """SimulationSettings says which kind of site to simulate, and how much data to make."""

    setting: str  # This is a key of SETTINGS.
    channels: int | None = None  # None means the setting's number of channels.
    templates: int = 500  # The past holds this many catalogued events.
    hops: int = 4000  # The present lasts this many hops of 512 samples.
    event_rate: float | None = None  # This counts events of all sizes per hop. None means the setting's rate.
    seed: int = 0

    @property
    def past_samples(self) -> int:
        return self.templates * _CATALOGUE_SPACING_SAMPLES

    @property
    def present_samples(self) -> int:
        return self.hops * _HOP_SAMPLES


def simulate(
    plan: SimulationSettings, folder: Path, on_samples: Callable[[float], object] = lambda samples: None
) -> int:
    """Write a simulation's files into `folder`, and return the number of events in the present, the record to search.

    The catalogued past and the present do not depend on each other's length. `on_samples` is called with each advance
    in samples. Raise InputError if the folder already holds one of the files.
    """
    if taken := [name for name in (*_FILES, _PICKS) if (folder / name).exists()]:
        raise InputError(f"{folder}: already holds {', '.join(taken)}; name a new folder")
    place, past, past_noise, present, present_noise = np.random.default_rng(plan.seed % 2**64).spawn(5)
    setting = SETTINGS[plan.setting]
    site = (Region if plan.setting == "regional" else SimulatedSite)(setting, plan.channels or setting.channels, place)
    picks: list[str] = []
    axes = ",".join(f"{axis}_{setting.unit}" for axis in "xyz")

    def write(
        table: BinaryIO, data: BinaryIO, start_ns: int, samples: int, sources: Iterator[Source], prefix: str
    ) -> int:
        """Write one record into `data` and its events into `table`, and return the number of events."""
        table.write(f"id,time,magnitude,{axes}\n".encode())
        numbers, is_past = count(1), start_ns < _PRESENT_NS

        def note(source: Source) -> None:
            name, time_ns = f"{prefix}{next(numbers):05}", start_ns + round(source.sample * 1e9 / setting.rate)
            magnitude = setting.magnitude + math.log10(source.size)
            table.write(f"{name},{format_time(time_ns)},{magnitude:.3f},{_cells(source.place)}\n".encode())
            for channel, phase, seconds in site.picks(source) if is_past else ():
                picks.append(f"{name},{channel},{phase},{format_time(time_ns + to_ns(round(seconds, 3)))}\n")

        done = 0
        record, noise = (site.past, past_noise) if is_past else (site.record, present_noise)
        for packet in record(start_ns, samples, sources, noise, note):
            data.write(mseed.encode_exactly(packet)[1])
            reached = max(done, min(samples, Grid(setting.rate).index(packet.end_ns - start_ns)))
            on_samples(reached - done)
            done = reached
        return next(numbers) - 1

    with ExitStack() as stack:
        config, stations, catalog, old, truth, new = (stack.enter_context(write_whole(folder / n)) for n in _FILES)
        config.write(site.config().encode())
        rows = [f"{name},{_cells(at)}\n" for name, at in zip(site.channels, site.sensors, strict=True)]
        stations.write(f"channel,{axes}\n{''.join(rows)}".encode())
        past_ns = _PRESENT_NS - (Grid(setting.rate).time_ns(plan.past_samples) // DAY_NS + 2) * DAY_NS
        known = site.seismicity.catalogued(plan.templates, _CATALOGUE_SPACING_SAMPLES, past)
        write(catalog, old, past_ns, plan.past_samples, known, "cat")
        if picks:
            table = stack.enter_context(write_whole(folder / _PICKS))
            table.write(f"event_id,station_id,phase_type,phase_time\n{''.join(picks)}".encode())
        unknown = site.seismicity.sequence((plan.event_rate or setting.event_rate) / _HOP_SAMPLES, present)
        return write(truth, new, _PRESENT_NS, plan.present_samples, unknown, "new")


def _cells(place: np.ndarray) -> str:
    return ",".join(f"{value:.4f}" for value in place)
