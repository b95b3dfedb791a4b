"""This module holds the tests that keep the learner from making a template of a family of similar events.

A family is rejected if its source has a template already, or if it may be a *pulser*: a machine or a calibration pulse
that repeats like a clock or at one size. The signs are those that `discover` uses, but here two events must do. A
suspected family is only passed over, so a real source has another chance at its next event.
"""

from collections.abc import Sequence

import numpy as np

from detector.core.config.schema import Config
from detector.core.datatypes.timebase import Grid
from detector.learning.database import LearntSource
from detector.learning.discovery.confirm import unit
from detector.learning.discovery.discover import clock_tolerance, has_one_size, keeps_time
from detector.learning.family import Family, FamilyMember, network_ncc
from detector.learning.recording import Reader
from detector.learning.steps import Steps, aside
from detector.search.detector import Detector, context_ns
from detector.search.search import Search
from detector.templates.library import Library
from detector.templates.triggers import lead_of

_SAME_SHARE = 0.9
_CHUNK_TRACES = 256
_LONGEST_WAIT_SECONDS = 25 * 3600  # A daily pulse is waited for.
_MOST_TOLERANCE_SAMPLES = 4096


def is_learnt(
    family: Family, sources: Sequence[tuple[LearntSource, Library]], channels: list[str], config: Config
) -> Steps[bool]:
    """Tell whether a learnt template already exists for the family's source.

    The template must detect an event of the family's best pair, about as well as it would if both had one source. A
    neighbouring source stays below that, and gets a separate template. For a template that was removed, any detection
    counts.
    """
    rules, length = config.detection, config.template_samples
    numbers = {name: number for number, name in enumerate(channels)}
    size = _CHUNK_TRACES // len(channels) + 1
    for some in (sources[first : first + size] for first in range(0, len(sources), size)):
        templates, least = np.full((len(some), len(channels), length), np.nan), np.empty(len(some))
        for place, (source, library) in enumerate(some):
            templates[place, [numbers[name] for name in library.channels]] = library.waveform[:]
            same = 0 if source.removed else _SAME_SHARE * _expected(source, family)
            least[place] = np.fmax(library.thresholds(rules)[0], same)
        for member in family.members[:2]:
            # The data covers every template that would overlap the event.
            data = member.samples(lead_of(config) - length, 2 * length - lead_of(config))
            if (network_ncc(templates, data, rules.min_channels).max(axis=1) >= least).any():
                return True
            yield
    return False


def _expected(source: LearntSource, family: Family) -> float:
    """Return the correlation that a learnt template would have with the family's events, if both had one source.

    This allows for the noise in both. A pair's correlation is the share of the source's waveform in each event's
    energy, and stacking raises that share.
    """
    stacked = source.events * source.ncc / (1 + (source.events - 1) * source.ncc)
    return float((stacked * family.ncc) ** 0.5)


def is_detected(member: FamilyMember, search: Search, reader: Reader, end_ns: int) -> Steps[bool]:
    """Tell whether the user's library detects an event that overlaps this member, in the data up to `end_ns`."""
    config, library, grid = search.config, search.library, Grid(search.config.sampling_rate)
    start_ns, margin_ns = grid.time_ns(member.start), context_ns(config, library)
    packets = yield from reader.raw(start_ns - margin_ns, min(end_ns, start_ns + margin_ns))
    length, lead = config.template_samples, lead_of(config)
    for found in (yield from aside(lambda: list(Detector.on(search).run(packets)))):
        template = library.ids.index(found.template)
        shift = grid.index(found.time_ns + int(library.delay_ns[template])) - member.start
        if lead - length - int(library.offset[library.traces(template)].max()) < shift < length - lead:
            return True
    return False


def pulser_decided_by(family: Family, config: Config) -> int:
    """Return the sample up to which data is needed to judge whether the family is a machine's pulses.

    If the family has only two events, the data must show whether a third follows after the same interval.
    """
    earlier, later = _closest(family)
    if len(family.members) > 2 or later - earlier > _LONGEST_WAIT_SECONDS * config.sampling_rate:
        return later
    return 2 * later - earlier + _reach(later - earlier) + config.template_samples


def may_be_pulser(family: Family, reader: Reader, channels: list[str], config: Config, stop: int) -> Steps[bool]:
    """Tell whether the family's events have one size or come like a clock, judging by the data before sample `stop`."""
    starts, ncc = (np.array([getattr(member, key) for member in family.members]) for key in ("start", "ncc"))
    if has_one_size(family.sizes, ncc) or (len(starts) > 2 and keeps_time(starts)):
        return True
    # The hash may have missed the pulses one period before and after the closest pair, so they are looked for.
    earlier, later = _closest(family)
    reach, rules = _reach(later - earlier), config.detection
    for tick in (2 * earlier - later, 2 * later - earlier):
        if (end := tick + reach + config.template_samples) <= stop:
            data = yield from reader.cut(channels, tick - reach, end)
            if network_ncc(unit(family.stack), data, rules.min_channels).max() >= max(
                rules.threshold or 0, family.ncc / 2
            ):
                return True
    return False


def _closest(family: Family) -> tuple[int, int]:
    """Return the first samples of the family's two events that lie closest in time."""
    starts = sorted(member.start for member in family.members)
    place = int(np.diff(starts).argmin())
    return starts[place], starts[place + 1]


def _reach(period: int) -> int:
    """Return how many samples to either side of its expected time a machine's next pulse is looked for."""
    return min(round(clock_tolerance(period)), _MOST_TOLERANCE_SAMPLES)
