"""This module computes the exhaustive mode's matches and events, against which faster searches are scored.

One slow run at a low threshold is cached, and serves all higher thresholds.
"""

from pathlib import Path

import numpy as np

from detector.analysis.search_quality.recall import Reference, pair_up
from detector.core.config.file import override
from detector.core.config.schema import Config
from detector.core.datatypes.arrays import I64, Bool
from detector.core.datatypes.detection import Detection
from detector.core.datatypes.timebase import to_ns
from detector.search.candidates import TimedMatches
from detector.search.decluster import DeclusterRule
from detector.search.replay.replay import Replay
from detector.search.replay.replay_matches import ReplayMatches
from detector.templates.library import Library
from detector.waveforms.files.archive import Archive

MARGIN = 0.01  # A new event counts as clear if its ncc is at least this far above the threshold.
_LOWEST_MADS = 9


def exhaustive_matches(config: Config, library: Library, data: Path, cache: Path, *, gaps: bool) -> TimedMatches:
    """Return each template's best match in each hop, where the match reaches the threshold.

    The matches are cached in files whose names start with `cache`. `gaps` says whether the record may have gaps.
    """
    rules, traces = config.detection, np.diff(library.first_trace)
    covered = (rules.mad_multiple or 0) >= _LOWEST_MADS
    # With channels missing, a threshold in MADs rises. A record without gaps needs no allowance for that.
    dilution = np.sqrt(traces / rules.min_channels) if gaps else 1
    covered |= bool((_LOWEST_MADS * library.noise_mad * dilution).max() <= (rules.threshold or 0))
    keys = {"detection.threshold": None, "detection.mad_multiple": _LOWEST_MADS} if covered else {}
    path = Path(f"{cache}.{f'{_LOWEST_MADS}mad' if covered else rules.threshold}.npz")
    if not path.exists():
        replay = Replay.of(override(config, {**keys, "search.mode": "exhaustive"}), library, Archive([data]))
        np.savez(path, *ReplayMatches.take(replay).matches)
    every = TimedMatches._make(np.load(path).values())
    by_noise = (rules.mad_multiple or 0) * library.noise_mad[every.template]
    least = np.maximum(rules.threshold or 0, by_noise * np.sqrt(traces[every.template] / every.channels))
    return only(every, every.ncc >= least)


def only(matches: TimedMatches, chosen: Bool | I64) -> TimedMatches:
    """Return the matches that a mask or an array of indices selects."""
    return TimedMatches._make(column[chosen] for column in matches)


def _winners(matches: TimedMatches, rivalry: DeclusterRule) -> TimedMatches:
    return only(matches, rivalry.winners(matches.time_ns, matches.ncc, matches.template))


def events_of(matches: TimedMatches, config: Config, library: Library) -> TimedMatches:
    """Return the matches that remain after declustering, in time order."""
    return _winners(matches, DeclusterRule.of(config.detection, library))


def reference_of(matches: TimedMatches, config: Config, library: Library) -> Reference:
    """Decluster the exhaustive mode's matches, and return the reference that a search is scored against."""
    events = events_of(matches, config, library)
    detections = [
        Detection(time_ns=time_ns, template=library.ids[template], ncc=ncc, hamming=0, channels=channels)
        for time_ns, template, ncc, _, channels in zip(*(column.tolist() for column in events), strict=True)
    ]
    return Reference(ReplayMatches(detections, matches), to_ns(config.detection.min_separation))


def kept(wanted: TimedMatches, found: TimedMatches, config: Config, library: Library) -> tuple[int, int, int, int]:
    """Return four counts: the wanted matches that were found, all wanted matches, the events found, and all events.

    A match is one template at one event, and must be found at the same sample.
    """
    # Every template is placed far from the others, so that no template suppresses another.
    apart = np.arange(len(library.ids), dtype=np.float64).repeat(4).reshape(-1, 4)
    peaks = _winners(wanted, DeclusterRule(to_ns(config.detection.min_separation), 0.5, apart))
    pairs = set(zip(peaks.time_ns.tolist(), peaks.template.tolist(), strict=True))
    events, ours = (events_of(matches, config, library).time_ns.tolist() for matches in (wanted, found))
    paired = pair_up(events, ours, to_ns(config.detection.min_separation))
    return (
        len(pairs & set(zip(found.time_ns.tolist(), found.template.tolist(), strict=True))),
        len(pairs),
        len(paired),
        len(events),
    )
