"""Which channels a data centre has, and their rates."""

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
_PROBES = (32, 1024)  # Seconds that are asked for, and then if those have nothing.
_CHOOSE = "name the stations behind its address, as in '?network=CI&station=CCC,SRT&channel=HH?'"


def channels_of(service: DataCentre, scope: Scope, span_ns: tuple[int, int], config: Config | None) -> dict[str, float]:
    """By the data centre's ids. The station service lists them; without one, samples of the data show them."""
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
    if config and not service.chooses_stations:  # A channel that is known by name may have been out at every look.
        known = {renamed(channel, config.channels) for channel in (*rates, *restrictions.channels)}
        unseen = (p for p in patterns if p in scope.channels and not {"*", "?"} & set(p) and p not in known)
        rates |= dict.fromkeys(unseen, config.sampling_rate)
    return rates


def _patterns(service: DataCentre, scope: Scope, config: Config | None) -> list[str]:
    """Those of the query, narrowed by the other inputs. A query that chooses stations is taken at its word."""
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
    """A pattern that fits at least the ids that both fit, or None if there are none."""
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
        """An answer may have broken off unnoticed, so the request is repeated until it brings nothing new."""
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
        if (
            count == _PROBES[0] and len(patterns) > 1
        ):  # SeisComP admits a restriction only if nothing open is requested.
            for pattern in patterns:
                if not any(fnmatchcase(name, pattern) for name in rates):
                    server.in_batches((Line(pattern, *second) for second in seconds), look)
        if rates:
            break
    return {name: rate for name, rate in rates.items() if any(fnmatchcase(name, pattern) for pattern in patterns)}
