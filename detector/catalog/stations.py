"""This module reads the sensors' coordinates from StationXML, a text table or a data centre."""

import io
import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from detector.catalog.event import Station
from detector.catalog.station_names import respellings, station_label, station_of
from detector.catalog.tables.numbers import Numbers, PlaceColumns
from detector.catalog.tables.table import MOST_BYTES, SEPARATORS, Table, first_of
from detector.catalog.tables.xml import checked_xml
from detector.core.config.channels import SeedCodes
from detector.core.datatypes.place import Place
from detector.core.io.errors import InputError
from detector.core.io.files import read_text
from detector.core.io.silence import filters_held, silenced
from detector.waveforms.data_centres.service import DataCentre

log = logging.getLogger(__name__)

_ID_NAMES = ("station", "sta", "stationcode", "id", "seedid", "channel", "sensor", "code", "name")
_NETWORK_NAMES = ("network", "net", "networkcode")
# This matches a line of a station list without a header. hypoDD may add the number of the station's model, and a list
# with channels has station terms at the end of the line.
_LISTED = re.compile(
    r"""\s*(?:(?P<network>(?!\d\d)\w\w)\s+)?(?P<station>(?![-+]?\d*\.\d)\S+)(?P<channel>\s+[A-Z]\w\w)?
    \s+(?P<latitude>[-+]?\d+\.?\d*)\s+(?P<longitude>[-+]?\d+\.?\d*)
    (?:\s+(?P<elevation>[-+]?\d+\.?\d*)(?(channel)(?:\s+\S+)*|(?:\s+\d+)?))?\s*""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Stations:
    """Stations holds the coordinates of a network's sensors, with the name of their source for messages."""

    name: str
    places: dict[str, Place]  # A key is NET.STA.LOC.CHA, NET.STA.LOC, NET.STA or STA.
    _respelt: dict[Station, Place | None] = field(default_factory=dict, init=False, repr=False, compare=False)

    def of(self, channel: str) -> Place | None:
        """Return the place of a channel's sensor from the most specific entry that fits, or None if no entry does.

        A sensor without an elevation is at sea level.
        """
        codes = SeedCodes.of(channel)
        keys = [channel, ".".join(codes[:3]), ".".join(codes[:2]), codes.station]
        keys += [key for key in self.places if key.partition(".")[2] == codes.station] if not codes.network else []
        place = next((self.places[key] for key in keys if key in self.places), None)
        place = place or self._spelt_otherwise(station_of(channel))
        return place and replace(place, down=place.down or 0.0)

    def _spelt_otherwise(self, station: Station) -> Place | None:
        """Return a station's place from an entry under another spelling, or for another of the station's channels.

        Another spelling gets one warning for each station.
        """
        if station not in self._respelt:
            listed = {station_of(key): place for key, place in reversed(self.places.items())}
            names = [station] if station in listed else sorted(respellings(listed, [station])[0])
            self._respelt[station] = listed[names[0]] if len({listed[name] for name in names}) == 1 else None
            if self._respelt[station] and names != [station]:
                log.warning("%s: took %s as the data's %s", self.name, station_label(names[0]), station_label(station))
        return self._respelt[station]


def read_stations(path: Path | DataCentre) -> Stations:
    """Read the stations from a file or a data centre. If a station has several epochs, the last one listed counts."""
    if isinstance(path, DataCentre):
        from detector.waveforms.data_centres.metadata import stations_from

        return stations_of(stations_from(path), str(path))
    text = read_text(path, MOST_BYTES)
    if not (places := dict(_from_xml(path, text) if text.lstrip().startswith("<") else _from_table(path, text))):
        raise InputError(f"{path}: holds no station")
    return Stations(str(path), places)


def stations_of(inventory: Any, name: str) -> Stations:
    """Return the stations of an ObsPy Inventory, which messages call `name`. Raise InputError if there are none."""
    if not (places := dict(_from_inventory(inventory))):
        raise InputError(f"{name}: holds no station")
    return Stations(name, places)


def _from_xml(path: Path, text: str) -> Iterator[tuple[str, Place]]:
    import obspy

    root, content = checked_xml(path, text)
    if root != "FDSNStationXML":
        raise InputError(f"{path}: not StationXML: its root element is <{root}>")
    try:
        with filters_held(), silenced():  # ObsPy's reader uses `catch_warnings`.
            inventory = obspy.read_inventory(io.BytesIO(content), format="STATIONXML", level="channel")
    except Exception as error:  # ObsPy raises many kinds of exception.
        raise InputError(f"{path}: not valid StationXML: {error}") from None
    return _from_inventory(inventory)


def _from_inventory(inventory: Any) -> Iterator[tuple[str, Place]]:
    for network in inventory:
        for station in network:
            name = f"{network.code}.{station.code}"
            # A channel's elevation is that of the sensor, so it already includes a borehole's depth.
            for key, at in [(name, station), *((f"{name}.{c.location_code}.{c.code}", c) for c in station)]:
                yield key, Place("geographic", float(at.latitude), float(at.longitude), -float(at.elevation) / 1000)


def _is_header(names: list[str]) -> bool:
    return bool(first_of(names, _ID_NAMES) and PlaceColumns(names, sensors=True).frame)


def _from_table(path: Path, text: str) -> Iterator[tuple[str, Place]]:
    if not (table := Table.find(path, text, _is_header, f"{SEPARATORS} ")):
        yield from _from_list(path, text)
        return
    places = PlaceColumns(table.names, sensors=True)
    if len(places.columns) < 3:
        log.warning("%s: has no column of elevation or z, so every sensor is at zero", path)
    codes = [first_of(table.names, known) or "" for known in (_NETWORK_NAMES, _ID_NAMES, ("location", "loc"))]
    rows = table.rows([*filter(None, codes), *places.columns])
    number = Numbers((cells[name] for _, cells in rows for name in places.columns), table.separator)
    for line, cells in rows:
        network, station, location = (table.legible(line, cells.get(name, "")).rstrip(".") for name in codes)
        try:
            if not station or not (place := places.place(cells, number)):
                raise ValueError("a station needs its name and its coordinates")
        except ValueError as error:
            raise table.error(line, error) from None
        name = f"{network}.{station}" if network and not station.startswith(f"{network}.") else station
        yield name, place
        if name.count(".") == 1 and len(location) <= 2:
            yield f"{name}.{location.strip('-')}", place


def _from_list(path: Path, text: str) -> Iterator[tuple[str, Place]]:
    """Yield each station's name and place from a list for hypoDD or GrowClust, which has no header."""
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(" \t\x1a")[:1] not in "#*"]
    fits = [_LISTED.fullmatch(line[:400]) for _, line in lines]
    in_degrees = any(fit and re.search(r"\.\d\d", fit["latitude"] + fit["longitude"]) for fit in fits)
    if fits and (2 * fits.count(None) > len(fits) or not in_degrees):
        raise InputError(
            f"{path}: neither StationXML nor a table with the columns station, latitude, longitude and elevation_m,"
            " or station, x_mm, y_mm and z_mm (or _m, or _km), nor a list of stations for hypoDD or GrowClust"
        )
    if fits and not any(fit and fit["elevation"] for fit in fits):
        log.warning("%s: has no elevations, so every sensor is at zero", path)
    for (number, line), fit in zip(lines, fits, strict=True):
        if not fit or abs(float(fit["latitude"])) > 90 or abs(float(fit["longitude"])) > 360:
            raise InputError(
                f"{path}: line {number}: {line.strip()!r:.80} is not a station, a latitude and a longitude"
            )
        metres = float(fit["elevation"] or 0)
        down = None if metres == -999 else -metres / 1000  # hypoDD writes -999 for an unknown elevation.
        name = station_label((fit["network"] or "", fit["station"]))
        yield name, Place("geographic", float(fit["latitude"]), float(fit["longitude"]), down)
