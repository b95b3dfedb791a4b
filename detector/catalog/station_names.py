"""This module recognises a station under another spelling, such as `CICCC`, `ci_ccc` or `XX.CCC` for `CI.CCC`."""

import logging
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

from detector.catalog.event import Event, Station
from detector.core.config.channels import SeedCodes
from detector.core.io.errors import some

log = logging.getLogger(__name__)

_PUNCTUATION = r"[\s._:/-]+"


def station_of(name: str) -> Station:
    """Return the (network, station) codes of a name of the form STA or NET.STA, or of a whole channel id."""
    codes = SeedCodes.of(name)
    return codes.network, codes.station


def station_label(station: Station) -> str:
    """Return a station's name as NET.STA, or as STA if the network is unknown."""
    return ".".join(station).lstrip(".")


def matched_to(events: Sequence[Event], channels: Iterable[str], catalog_name: str) -> list[Event]:
    """Return the events with their picks renamed to the data's network and station codes.

    Picks at stations that the data lacks stay as they are. Respelt and ambiguous names get a warning.
    """
    known = {station_of(channel) for channel in channels}
    picked = {station for event in events for picks in (event.picks_ns, *event.phases_ns.values()) for station in picks}
    names, unclear = respellings(picked, known)
    # Many formats have no network at all, which is not worth a warning.
    if told := [(old, new) for old, new in names.items() if old[1] != new[1] or (old[0] and new[0])]:
        pairs = [f"{station_label(old)} as {station_label(new)}" for old, new in sorted(told)]
        log.warning("%s: spells stations otherwise than the data; took %s", catalog_name, some(pairs))
    for old, choices in sorted(unclear.items()):
        meant = " or ".join(sorted(map(station_label, choices)))
        log.warning("%s: it is not clear whether %s is the data's %s", catalog_name, station_label(old), meant)

    def respelt(picks_ns: Mapping[Station, int]) -> dict[Station, int]:
        earliest: dict[Station, int] = {}
        for old, at_ns in picks_ns.items():
            new = names.get(old, old)
            earliest[new] = min(at_ns, earliest.get(new, at_ns))
        return earliest

    return [
        replace(
            event, picks_ns=respelt(event.picks_ns), phases_ns={p: respelt(ns) for p, ns in event.phases_ns.items()}
        )
        for event in events
    ]


def respellings(
    names: Collection[Station], known: Collection[Station]
) -> tuple[dict[Station, Station], dict[Station, set[Station]]]:
    """Match the `names` that are not among the `known` stations to those stations, and return two dictionaries.

    The first gives the station for each name that clearly means one. The second gives the candidates for each ambiguous
    name. A name from another network is matched by its station code only if no further network claims that code too.
    """
    by_name: dict[str, set[Station]] = defaultdict(set)
    by_code: dict[str, set[Station]] = defaultdict(set)
    for network, code in known:
        by_code[_plain(code)].add((network, code))
        for joined in (network + code, code + network) if network else ():
            by_name[_plain(joined)].add((network, code))
    choices: dict[Station, set[Station]] = {}
    # These are the networks under which each known station is named.
    claims: dict[Station, set[str]] = defaultdict(set)
    foreign = set()
    for name in names:
        network, code = _parted(name)
        whole = by_name[_plain("".join(name))] or by_name[_plain(network + code)]
        if name in known:
            choices[name], network = {name}, name[0]
        elif not name[0] and by_code[_plain(name[1])]:
            choices[name], network = by_code[_plain(name[1])], ""
        elif whole:
            choices[name], network = whole, min(whole)[0]
        else:
            choices[name] = by_code[_plain(code)]
            foreign.add(name)
        if len(choices[name]) > 1:
            choices[name] = {station for station in choices[name] if station[1] == code} or choices[name]
        for station in choices[name] if network else ():
            claims[station].add(network.upper())
    clear, unclear = {}, {}
    for name, stations in choices.items():
        if name in known or not stations:
            continue
        if len(stations) > 1 or (name in foreign and len(claims[min(stations)]) > 1):
            unclear[name] = stations
        else:
            clear[name] = min(stations)
    return clear, unclear


def _parted(name: Station) -> Station:
    """Return the network and the station code within a name such as `CI_CCC`, `CI_CCC_00_HHZ` or `CCC.HHZ`."""
    parts = re.split(_PUNCTUATION, station_label(name).strip("._ "))
    if len(parts) == 2 and len(parts[0]) > 2 and re.fullmatch("[BDEGHS][HLNP][ZNE123]?", parts[1]):
        return "", parts[0]
    return (parts[0], parts[1]) if not name[0] and len(parts) > 1 and len(parts[0]) == 2 else name


def _plain(code: str) -> str:
    """Return a code in upper case and without punctuation, for comparing spellings.

    A numeric code also loses its leading zeros, because a spreadsheet drops them.
    """
    plain = re.sub(_PUNCTUATION, "", code).upper()
    return plain.lstrip("0") or "0" if plain.isdecimal() else plain
