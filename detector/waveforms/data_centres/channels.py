"""This module finds out which channels a data centre has, and their sampling rates."""

import itertools
import json
from collections.abc import Sequence
from fnmatch import fnmatchcase

from detector.core.config.channels import SeedCodes, former_names, renamed
from detector.core.config.schema import Config
from detector.core.datatypes.spans import Spans
from detector.core.datatypes.timebase import NS, format_time
from detector.core.io.errors import InputError, some
from detector.waveforms.data_centres.cache import Cache
from detector.waveforms.data_centres.client import Refused
from detector.waveforms.data_centres.dataselect import OWN_PARAMETERS, Dataselect
from detector.waveforms.data_centres.metadata import inventory_of
from detector.waveforms.data_centres.service import DataCentre, Scope
from detector.waveforms.files.piece import Line

_EVERYTHING = ["*.*.*.*"]
_MOST_UNCHOSEN = 1000  # With more channels than this, the user cannot have meant all.
# This many single seconds of data are requested at first, and then if the first probe finds nothing.
_PROBES = (32, 1024)
_CHOOSE = "name the stations behind its address, as in '?network=CI&station=CCC,SRT&channel=HH?'"


def channels_of(service: DataCentre, scope: Scope, span_ns: tuple[int, int], config: Config | None) -> dict[str, float]:
    """Return the sampling rate of each wanted channel, by the id that the data centre uses.

    The station service lists the channels. If there is no such list, short requests for data reveal the channels.
    """
    patterns = _patterns(service, scope, config)
    chosen = service.chooses_stations or patterns != _EVERYTHING
    if service.is_named and not service.chooses_stations and any(p.startswith("*.*.") for p in patterns):
        raise InputError(f"{service}: {_CHOOSE}")

    restrictions = (server := Dataselect(service)).restrictions

    def find() -> bytes:
        rates = _listed(service, patterns, span_ns) or _probed(server, patterns, span_ns, scope.moments_ns)
        if not rates and restrictions.channels:
            raise restrictions.error()
        if not rates:
            times = " to ".join(map(format_time, span_ns))
            raise InputError(f"{service}: found no data of {some(patterns)} from {times}")
        return json.dumps(rates).encode()

    question = patterns, span_ns, service.criteria, scope.moments_ns
    answer = Cache(service).remembered(question, span_ns[1], find, may_keep=lambda: not restrictions.channels)
    rates: dict[str, float] = json.loads(answer)
    restrictions.warn()
    if not chosen and len(rates) > _MOST_UNCHOSEN:
        raise InputError(f"{service}: has {len(rates)} channels; {_CHOOSE}")
    # A channel that the other inputs name may have had a gap at every probe.
    if config and not service.chooses_stations:
        known = {renamed(channel, config.channels) for channel in (*rates, *restrictions.channels)}
        unseen = (p for p in patterns if p in scope.channels and not {"*", "?"} & set(p) and p not in known)
        rates |= dict.fromkeys(unseen, config.sampling_rate)
    return rates


def _patterns(service: DataCentre, scope: Scope, config: Config | None) -> list[str]:
    """Return the query's channel patterns, narrowed to the channels that the command's other inputs need.

    The patterns of a query that chooses stations are returned unchanged.
    """
    patterns = service.patterns
    for limit in () if service.chooses_stations else (scope.channels, config.channels.include if config else ()):
        if limit and all(pattern.count(".") == 3 and "[" not in pattern for pattern in limit):
            asked = former_names(limit, config.channels) if config else limit
            both = [shared for one in patterns for other in asked if (shared := _shared(one, other))]
            if not both:
                raise InputError(
                    f"{service}: {some(patterns)} fits none of the channels that are needed: {some(limit)}"
                )
            patterns = sorted(set(both))
    return patterns


def _shared(one: str, other: str) -> str | None:
    """Return a pattern that matches at least the ids that both patterns match, or None if no id matches both."""
    codes = []
    for first, second in zip(SeedCodes.of(one), SeedCodes.of(other), strict=True):
        if first == "*" or (not {"*", "?"} & set(second) and fnmatchcase(second, first)):
            codes.append(second)
        elif fnmatchcase(first, second) or ({"*", "?"} & set(first) and {"*", "?"} & set(second)):
            codes.append(first)
        else:
            return None
    return ".".join(codes)


def _listed(service: DataCentre, patterns: Sequence[str], span_ns: tuple[int, int]) -> dict[str, float]:
    criteria = {key: value for key, value in service.criteria.items() if key not in OWN_PARAMETERS}
    try:
        inventory = inventory_of(service, patterns, span_ns, criteria)
    except Refused as error:
        if criteria:
            raise InputError(f"{error}; a station service is needed for {some(list(criteria))}") from None
        return {}
    rates = {
        name: float(channel.sample_rate)
        for network in inventory
        for station in network
        for channel in station
        if channel.sample_rate
        and (name := f"{network.code}.{station.code}.{channel.location_code.strip(' -')}.{channel.code}")
        and any(fnmatchcase(name, pattern) for pattern in patterns)
    }
    if criteria and not rates:
        raise InputError(f"{service}: no channel fits {some([f'{key}={value}' for key, value in criteria.items()])}")
    return rates


def _probed(
    server: Dataselect, patterns: Sequence[str], span_ns: tuple[int, int], moments_ns: Sequence[int]
) -> dict[str, float]:
    rates, (start_ns, end_ns) = dict[str, float](), span_ns

    def look(lines: list[Line]) -> None:
        """Request these channels' time spans, and note which channels the reply holds.

        A reply may break off unnoticed, so the request is repeated until nothing is new.
        """
        for tries in itertools.count():
            found, known = server.records(lines), len(rates)
            rates.update((channel, records[0].rate) for channel, records in (found or {}).items())
            if found is None or (tries and len(rates) == known):
                return

    inside = sorted(at for at in moments_ns if start_ns <= at < end_ns)
    for count in _PROBES:
        times = [start_ns + (end_ns - start_ns) * (2 * number + 1) // (2 * count) for number in range(count)]
        times += inside[:: len(inside) // count + 1]
        seconds = Spans((at // NS * NS, at // NS * NS + NS) for at in times)
        unrefused = [pattern for pattern in patterns if pattern not in server.restrictions.channels]
        server.in_batches((Line(pattern, *second) for pattern in unrefused for second in seconds), look)
        # SeisComP reports a restriction only if nothing open is requested, so each silent pattern is tried alone.
        if count == _PROBES[0] and len(patterns) > 1:
            for pattern in patterns:
                if not any(fnmatchcase(name, pattern) for name in rates):
                    server.in_batches((Line(pattern, *second) for second in seconds), look)
        if rates:
            break
    return {name: rate for name, rate in rates.items() if any(fnmatchcase(name, pattern) for pattern in patterns)}
