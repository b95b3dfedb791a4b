"""This module turns candidate pairs of windows into a catalogue of repeating events, grouped in families."""

import tempfile
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from detector.analysis.repeats.families import numbered_groups
from detector.core.compute.workers import Workers
from detector.core.config.channels import station_numbers
from detector.core.config.schema import WINDOW_SAMPLES, Config
from detector.core.datatypes.arrays import F64, I64
from detector.core.datatypes.timebase import Grid, format_time
from detector.core.io.errors import counted
from detector.learning.discovery.confirm import Confirmer, Link, LinkedEvent
from detector.learning.discovery.stretches import CandidateCuts
from detector.templates.cutter import Cutter
from detector.templates.triggers import FRAME_SAMPLES, event_at, lead_of
from detector.waveforms.files.archive import Archive

_MACHINE_EVENTS = 4
_CLOCKWORK_JITTER, _CLOCKWORK_SHARE = 0.005, 0.8
_LEAST_TOLERANCES = 16
_SAME_SIZE, _SAME_NCC = 0.01, 0.9


@dataclass(frozen=True)
class Discovery:
    """A discovery holds the repeating events that were found, with one element of each array for each event."""

    onsets: I64  # The onsets are samples of the time grid, in rising order.
    family: I64
    ncc: F64  # This is each event's correlation with its best partner.
    pairs: Counter[str]  # The candidate pairs are counted by what they turned out to be.

    def rows(self, config: Config) -> Iterator[list[object]]:
        """Yield the rows of the catalogue's CSV file, the header first."""
        yield ["id", "time", "family", "ncc"]
        for onset, family, ncc in zip(self.onsets.tolist(), self.family.tolist(), self.ncc.tolist(), strict=True):
            event = event_at(onset, config)
            yield [event.id, format_time(event.time_ns), family, round(ncc, 3)]

    def describe(self) -> str:
        """Return the summary that the command prints: the events and families, and what became of the pairs."""
        verdicts = {"repeats": "confirmed as repeats", "unlike": "too unlike"}
        kinds = ", ".join(
            f"{count} {verdicts.get(kind, f'rejected as {kind}')}" for kind, count in self.pairs.most_common()
        )
        return (
            f"{counted(len(self.onsets), 'event')} in {counted(self.family.max(initial=0), 'family', 'families')}\n"
            f"correlated {counted(self.pairs.total(), 'pair')} of similar data windows: {kinds or 'there were none'}"
        )


def discover(
    hops: I64, config: Config, archive: Archive, allowed: Collection[str], on_pairs: Callable[[int], object]
) -> Discovery:
    """Correlate the candidate pairs of windows `hops[pair, 2]`, and group the repeating events into families.

    Pairs that are hum, coda or noise are rejected, unless that kind is `allowed`. `on_pairs` is told the size of each
    batch of pairs.
    """
    cutter, (used, rows) = Cutter(archive, config), np.unique(hops, return_inverse=True)
    firsts, found = used * config.hop_samples, list[Link | None]()
    grid = Grid(config.sampling_rate)
    archive.check_holds([grid.time_ns(at) for at in firsts.tolist()], grid.time_ns(WINDOW_SAMPLES), "candidate windows")
    if len(hops):
        with tempfile.TemporaryFile() as spool:
            stretches, stations = (
                CandidateCuts.spooled(cutter, firsts, spool),
                np.array(station_numbers(cutter.channels)),
            )
            correlate = Confirmer(stretches, cutter.channels, config)

            def confirm(pair: list[int]) -> Link | None:
                link = correlate(pair)
                return link if link and _has_enough_stations(link, stretches, stations, config) else None

            def confirm_some(part: slice) -> list[Link | None]:
                on_pairs(part.stop - part.start)
                return [confirm(pair) for pair in rows.reshape(-1, 2)[part].tolist()]

            found = [link for some in Workers(config.threads).map(confirm_some, len(hops), 64) for link in some]
    links = [link for link in found if link and (not link.kind or link.kind in allowed)]
    pairs = Counter[str](kind for link in found if (kind := link.kind if link else "unlike") and kind not in allowed)
    return _grouped(links, firsts, config, pairs, machines="noise" in allowed)


def _has_enough_stations(link: Link, stretches: CandidateCuts, stations: I64, config: Config) -> bool:
    """Tell whether `min_stations` stations have a channel that recorded both events of the correlated pair `link`.

    `stations` gives the number of each channel's station.
    """
    if config.detection.min_stations == 1:
        return True
    live = np.ones(len(stations), np.bool_)
    for seen in (link.first, link.second):
        start = seen.onset - lead_of(config)
        live &= stretches.samples(seen.row, start, start + config.template_samples).std(axis=1) > 0
    return len(set(stations[live])) >= config.detection.min_stations


def _grouped(links: list[Link], firsts: I64, config: Config, pairs: Counter[str], *, machines: bool) -> Discovery:
    """Merge `links`, the pairs of windows that correlate, into events, and the events into families.

    Several pairs may hold the same event. The best pair gives the event's time, and onsets near that time count as the
    same event. Families that look like a machine's are dropped, unless `machines` is set.
    """
    links = sorted(links, key=lambda link: -link.ncc)
    reach = max(config.template_samples // 2, round(config.detection.min_separation * config.sampling_rate))
    events: list[tuple[int, float, float]] = []  # Each event is its onset, size and ncc.
    slots: dict[int, int] = {}  # This maps each stretch of `reach` samples to the event in it.

    def event_of(seen: LinkedEvent, ncc: float) -> int:
        onset = int(firsts[seen.row]) + seen.onset
        for slot in range(onset // reach - 1, onset // reach + 2):
            if slot in slots and abs(events[slots[slot]][0] - onset) < reach:
                return slots[slot]
        slots[onset // reach] = len(events)
        events.append((onset, seen.size, ncc))
        return len(events) - 1

    joined = [(event_of(link.first, link.ncc), event_of(link.second, link.ncc)) for link in links]
    groups = DisjointSet(range(len(events)))
    for both in joined:
        groups.merge(*both)
    onsets, (sizes, ncc) = np.array([e[0] for e in events], np.int64), np.reshape([e[1:] for e in events], (-1, 2)).T
    family = numbered_groups(groups, len(events))
    for members in map(list, groups.subsets()):
        if not machines and is_machine(onsets[members], sizes[members], ncc[members]):
            family[members] = 0
    pairs.update(
        "noise" if not family[one] else link.kind or "repeats" for (one, _), link in zip(joined, links, strict=True)
    )
    kept = np.flatnonzero(family)[np.argsort(onsets[family > 0])]
    return Discovery(onsets[kept], np.unique(family[kept], return_inverse=True)[1] + 1, ncc[kept], pairs)


def is_machine(onsets: I64, sizes: F64, ncc: F64) -> bool:
    """Tell whether a family has at least four events, and either keeps time like a clock or has one exact size."""
    return len(onsets) >= _MACHINE_EVENTS and (keeps_time(onsets) or has_one_size(sizes, ncc))


def keeps_time(onsets: I64) -> bool:
    """Tell whether three or more onsets, given in samples, follow one another with a fixed period."""
    waits = np.diff(np.sort(onsets))
    period = np.median(waits[waits < 1.1 * waits.min()])
    tolerance = clock_tolerance(period)
    # Ticks may have been missed, but any wait is near some multiple of a short period.
    ticks = np.rint(waits / period) if period >= _LEAST_TOLERANCES * tolerance else 1
    return bool((abs(waits - ticks * period) <= tolerance).mean() >= _CLOCKWORK_SHARE)


def clock_tolerance(period: float) -> float:
    """Return by how many samples an interval may differ from a `period` in samples, and still count as regular."""
    return max(_CLOCKWORK_JITTER * period, 2 * FRAME_SAMPLES)


def has_one_size(sizes: F64, ncc: F64) -> bool:
    """Tell whether events with these logarithmic sizes and correlations are nearly exact copies of each other.

    Two or three events are too few for a median deviation, so all of them must lie near the median size, within twice
    the limit that applies to that deviation.
    """
    strays = abs(sizes - np.median(sizes))
    usual = np.median(strays) if len(sizes) >= _MACHINE_EVENTS else strays.max() / 2
    return bool(usual < _SAME_SIZE and np.median(ncc) > _SAME_NCC)
