"""Input files for hypoDD and GrowClust."""

import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from detector.analysis.export import write_rows
from detector.analysis.links import Links, Pairing
from detector.channels import Codes
from detector.errors import InputError
from detector.library.arrivals import sensors_km
from detector.library.event import PHASES
from detector.library.stations import Stations
from detector.place import Place, Plane
from detector.timebase import format_time


class Layout(NamedTuple):
    times: str
    events: str
    stations: str
    name_pattern: str
    weight_power: float  # hypoDD takes a weight, and GrowClust a correlation.
    event_line: str


LAYOUTS = {
    "hypodd": Layout("dt.cc", "event.dat", "station.dat", r"\w{1,7}", 1.0, "{}{}{} {}{}{}{fraction:.2}"),
    # GrowClust takes two letters for a network.
    "growclust": Layout(
        "xcordata.txt", "evlist.txt", "stlist.txt", r"\w|\w{3,5}", 0.5, "{} {} {} {} {} {}.{fraction:.6}"
    ),
}
NAMES = "names.csv"


def relocator_files(pairing: Pairing, layout: Layout, stations: Stations | None) -> dict[str, bytes]:
    """By name. Events are numbered from 1, and `NAMES` says what each number and station stands for."""
    plane = Plane(pairing.nodes[0].place)
    if plane.frame in ("m", "mm"):
        raise InputError(f"hypoDD and GrowClust take no specimen in {plane.frame}; use 'wavehash relocate'")
    sensors = [".".join(Codes.of(channel)[:3]) for channel in pairing.channels]
    names = _short_names(sorted(set(sensors)), layout.name_pattern)
    links = pairing.links
    if stations:  # GrowClust stops at a time whose station is not listed.
        known = np.isfinite(sensors_km(pairing.channels, stations, plane)[:, 0])
        links = Links._make(column[known[links.channel]] for column in links)
    lines = {
        layout.times: _times(links, [names[sensor] for sensor in sensors], layout.weight_power),
        layout.events: _events(pairing, layout.event_line),
    }
    if stations:
        places = {names[s]: stations.of(c) for s, c, has in zip(sensors, pairing.channels, known, strict=True) if has}
        spots = ((name, *_geographic(place)) for name, place in sorted(places.items()) if place)
        lines[layout.stations] = (f"{name} {lat:.6f} {lon:.6f} {-1000 * down:.0f}" for name, lat, lon, down in spots)
    rows = [("event", number, node.id) for number, node in enumerate(pairing.nodes, 1)]
    write_rows(
        [("kind", "name", "id"), *rows, *(("station", new, old) for old, new in names.items())], key := io.BytesIO()
    )
    return {name: "".join(f"{line}\n" for line in own).encode() for name, own in lines.items()} | {
        NAMES: key.getvalue()
    }


def _short_names(sensors: list[str], pattern: str) -> dict[str, str]:
    """A sensor keeps its station's code where that is short, plain and its alone."""
    codes = {sensor: Codes.of(f"{sensor}.").station for sensor in sensors}
    counts = Counter(codes.values())
    spare = (name for number in range(1, 10**4) if (name := f"S{number:04}") not in counts)
    return {
        sensor: code if counts[code] == 1 and re.fullmatch(pattern, code, re.ASCII) else next(spare)
        for sensor, code in codes.items()
    }


def _times(links: Links, stations: list[str], power: float) -> Iterator[str]:
    """Of a station's channels, the one with the highest weight gives each phase."""
    seen = set()
    rows = zip(*(column.tolist() for column in links), strict=True)
    for (first, second), own in groupby(rows, key=lambda row: row[:2]):
        if (second, first) not in seen:  # Two templates may each have measured the other.
            seen.add((first, second))
            best = {(stations[c], PHASES[p]): (dt, w) for _, _, c, p, dt, w in sorted(own, key=lambda row: row[5])}
            yield f"# {first + 1} {second + 1} 0.0"
            yield from (f"{name} {dt:.6f} {w**power:.4f} {phase}" for (name, phase), (dt, w) in sorted(best.items()))


def _events(pairing: Pairing, start: str) -> Iterator[str]:
    for number, node in enumerate(pairing.nodes, 1):
        *parts, fraction = re.findall(r"\d+", format_time(node.time_ns))
        latitude, longitude, depth = _geographic(node.place)
        place = f"{latitude:.6f} {longitude:.6f} {depth:.4f}"
        yield f"{start.format(*parts, fraction=fraction)} {place} {node.magnitude or 0:.2f} 0.0 0.0 0.0 {number}"


def _geographic(place: Place) -> tuple[float, float, float]:
    """Cartesian coordinates are laid around latitude and longitude zero."""
    if place.frame != "geographic":
        place = Plane(Place("geographic", 0, 0, 0)).place(Plane(place).km([place])[0])
    return place.first, place.second, place.down or 0.0
