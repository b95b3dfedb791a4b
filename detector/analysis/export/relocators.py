"""This module makes the input files of the relocation programs hypoDD and GrowClust."""

import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np
import scipy.spatial

from detector.analysis.export.detection_files import write_rows
from detector.analysis.relocation.links import Links, Node, Pairing
from detector.analysis.relocation.locations import NAMES
from detector.analysis.relocation.picks import TravelTime, TravelTimes, sensor_of
from detector.catalog.event import PHASES
from detector.catalog.stations import Stations
from detector.core.config.channels import SeedCodes
from detector.core.datatypes.arrays import Bool
from detector.core.datatypes.place import LocalProjection, Place
from detector.core.datatypes.timebase import NS, format_time
from detector.core.io.errors import InputError
from detector.templates.arrivals import sensors_km

# dt.ct ties each template to this many templates within this distance. These are ph2dt's defaults.
_NEIGHBOURS, _NEIGHBOUR_KM = 10, 10.0

# This maps a station and a phase to a time in seconds, with its weight or correlation.
_Readings = dict[tuple[str, str], tuple[float, float]]
_Picks = dict[tuple[str, str], TravelTime]


class RelocatorFormat(NamedTuple):
    """This class holds the names of a relocation program's input files, and how station names and times are written."""

    times: str
    events: str
    stations: str
    name_pattern: str
    quality: str  # This names the column of `Links` that is written beside each differential time.
    decimals: int  # An origin time's seconds get this many decimals.
    time_format: str
    takes_picks: bool


_SPACED_TIME = "{} {} {} {} {} {}.{}"
LAYOUTS = {
    "hypodd": RelocatorFormat("dt.cc", "event.dat", "station.dat", r"\w{1,7}", "weight", 2, "{}{}{} {}{}{}{}", True),
    # GrowClust would take a station name of two letters for a network code.
    "growclust": RelocatorFormat(
        "xcordata.txt", "evlist.txt", "stlist.txt", r"\w|\w{3,5}", "ncc", 6, _SPACED_TIME, False
    ),
}


def relocator_files(
    pairing: Pairing, layout: RelocatorFormat, stations: Stations | None, travel: TravelTimes | None
) -> dict[str, bytes]:
    """Return the content of each of the relocation program's input files, by file name.

    Events are numbered from 1, and names.csv says what each number and each station name stands for. `stations` adds
    the list of stations, and `travel` adds hypoDD's dt.ct and phase.dat.
    """
    nodes, projection = pairing.nodes, pairing.projection
    if projection.frame in ("m", "mm"):
        raise InputError(f"hypoDD and GrowClust take no specimen in {projection.frame}; use 'wavehash relocate'")
    picks = [travel.of(node) for node in nodes] if travel else []
    channels = sorted({*pairing.channels, *(time.channel for entries in picks for time in entries)})
    names = _short_names(sorted({sensor_of(channel) for channel in channels}), layout.name_pattern)
    if stations:  # GrowClust stops at a time whose station is not listed.
        known = np.isfinite(sensors_km(channels, stations, projection)[:, 0])
        channels = [channel for channel, has in zip(channels, known, strict=True) if has]
    name_of = {channel: names[sensor_of(channel)] for channel in channels}
    links = pairing.links.where(np.array([channel in name_of for channel in pairing.channels])[pairing.links.channel])

    # Travel times count from the rounded origin time, so they gain what the rounding takes from the origin time.
    step_ns = NS // 10**layout.decimals
    rounded = [node._replace(time_ns=(node.time_ns + step_ns // 2) // step_ns * step_ns) for node in nodes]
    gains = np.array([(node.time_ns - new.time_ns) / NS for node, new in zip(nodes, rounded, strict=True)])
    links = links._replace(seconds=links.seconds + gains[links.first] - gains[links.second])
    pairs = _correlated(links, [name_of.get(channel, "") for channel in pairing.channels], layout.quality)
    lines: dict[str, Iterable[str]] = {
        layout.times: (line for (a, b), entries in pairs for line in _block(f"# {a + 1} {b + 1} 0.0", entries)),
        layout.events: (_event(n, node, layout.time_format, layout.decimals) for n, node in enumerate(rounded)),
    }
    if travel:
        readings = [_readings(entries, name_of, gain) for entries, gain in zip(picks, gains.tolist(), strict=True)]
        headers = (f"# {_event(n, node, _SPACED_TIME, layout.decimals)}" for n, node in enumerate(rounded))
        lines["dt.ct"] = _catalogue_times(_catalogue_pairs(pairing, links), readings, pairing.is_template)
        weighted = ({key: (time.seconds, time.weight) for key, time in entries.items()} for entries in readings)
        lines["phase.dat"] = (line for each in zip(headers, weighted, strict=True) for line in _block(*each))
    if stations:
        places = {name: stations.of(channel) for channel, name in name_of.items()}
        spots = ((name, *_geographic(place)) for name, place in sorted(places.items()) if place)
        lines[layout.stations] = (f"{name} {lat:.6f} {lon:.6f} {-1000 * down:z.0f}" for name, lat, lon, down in spots)
    files = {name: "".join(f"{line}\n" for line in entries).encode() for name, entries in lines.items()}
    return files | {NAMES: _key(nodes, names)}


def _short_names(sensors: list[str], pattern: str) -> dict[str, str]:
    """Return a short name for each sensor: its station code if that is unique and fits `pattern`, or else a number."""
    codes = {sensor: SeedCodes.of(f"{sensor}.").station for sensor in sensors}
    counts = Counter(codes.values())
    spare = (name for number in range(1, 10**4) if (name := f"S{number:04}") not in counts)
    return {
        sensor: code if counts[code] == 1 and re.fullmatch(pattern, code, re.ASCII) else next(spare)
        for sensor, code in codes.items()
    }


def _key(nodes: list[Node], names: dict[str, str]) -> bytes:
    """Return the content of names.csv, which maps the event numbers and short station names back to their ids."""
    events = (("event", number, node.id) for number, node in enumerate(nodes, 1))
    stations = (("station", name, sensor) for sensor, name in names.items())
    write_rows([("kind", "name", "id"), *events, *stations], file := io.BytesIO())
    return file.getvalue()


def _correlated(links: Links, stations: list[str], quality: str) -> Iterator[tuple[tuple[int, int], _Readings]]:
    """Yield each pair of events once, with its differential times by station and phase.

    Of a station's channels, the one that correlates best gives each phase.
    """
    seen = set()
    columns = links.first, links.second, links.channel, links.phase, links.seconds, getattr(links, quality)
    rows = zip(*(column.tolist() for column in columns), strict=True)
    for (first, second), of_pair in groupby(rows, key=lambda row: row[:2]):
        if (second, first) not in seen:  # Two templates may each have measured the other.
            seen.add((first, second))
            ranked = sorted(of_pair, key=lambda row: row[5])
            yield (first, second), {(stations[c], PHASES[p]): (dt, value) for _, _, c, p, dt, value in ranked}


def _readings(times: list[TravelTime], name_of: dict[str, str], gain: float) -> _Picks:
    """Return one event's travel time of highest weight for each station and phase.

    `gain` seconds are added to each time, to make up for the rounding of the event's origin time in the files.
    """
    ranked = sorted((time for time in times if time.channel in name_of), key=lambda time: time.weight)
    return {(name_of[time.channel], time.phase): time._replace(seconds=time.seconds + gain) for time in ranked}


def _catalogue_pairs(pairing: Pairing, links: Links) -> list[tuple[int, int]]:
    """Return the pairs of events for dt.ct, which are the correlated pairs and the neighbouring templates.

    The picks of neighbouring templates tie the families to each other.
    """
    pairs = np.unique(np.column_stack([links.first, links.second]), axis=0).tolist()
    templates = np.flatnonzero(pairing.is_template)
    km = pairing.km()[templates]
    nearest = scipy.spatial.KDTree(km).query(km, _NEIGHBOURS + 1, distance_upper_bound=_NEIGHBOUR_KM)[1]
    rows, rank = np.nonzero(nearest < len(templates))
    pairs += np.column_stack([templates[rows], templates[nearest[rows, rank]]]).tolist()
    return sorted({(max(a, b), min(a, b)) for a, b in pairs if a != b})


def _catalogue_times(pairs: list[tuple[int, int]], picks: list[_Picks], is_template: Bool) -> Iterator[str]:
    """Yield the lines of dt.ct, which give both events' travel times for each pair.

    Predicted arrivals are left out of a pair of two templates. They would only repeat where the catalogue put the
    templates, and would fit too well.
    """
    for first, second in pairs:
        shared = [(key, picks[first][key], picks[second][key]) for key in sorted(picks[first].keys() & picks[second])]
        if is_template[first] and is_template[second]:
            shared = [(key, one, other) for key, one, other in shared if not (one.predicted or other.predicted)]
        if shared:
            yield f"# {first + 1} {second + 1}"
        for (name, phase), one, other in shared:
            yield f"{name} {one.seconds:.6f} {other.seconds:.6f} {(one.weight + other.weight) / 2:.4f} {phase}"


def _block(header: str, readings: _Readings) -> Iterator[str]:
    yield header
    for (name, phase), (seconds, quality) in sorted(readings.items()):
        yield f"{name} {seconds:.6f} {quality:.4f} {phase}"


def _event(number: int, node: Node, time_format: str, decimals: int) -> str:
    *parts, fraction = re.findall(r"\d+", format_time(node.time_ns))
    latitude, longitude, depth = _geographic(node.place)
    time, place = time_format.format(*parts, fraction[:decimals]), f"{latitude:.6f} {longitude:.6f} {depth:.4f}"
    return f"{time} {place} {node.magnitude or 0:.2f} 0.0 0.0 0.0 {number + 1}"


def _geographic(place: Place) -> tuple[float, float, float]:
    """Return a place's latitude, longitude and depth in km. Cartesian coordinates are laid around 0° N, 0° E."""
    if place.frame != "geographic":
        place = LocalProjection(Place("geographic", 0, 0, 0)).place(LocalProjection(place).km([place])[0])
    return place.first, place.second, place.down or 0.0
