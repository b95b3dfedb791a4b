"""Pulsers, told from a source by `discover`'s signs, but from as few as two events.

A family under suspicion is only passed over. A real source has another chance at its next event.
"""

import numpy as np

from detector.core.config.schema import Config
from detector.learning.discovery.confirm import unit
from detector.learning.discovery.discover import clock_tolerance, has_one_size, keeps_time
from detector.learning.family import Family, network_ncc
from detector.learning.recording import Reader
from detector.learning.steps import Steps

_LONGEST_WAIT_SECONDS = 25 * 3600  # A daily pulse is waited for.
_MOST_TOLERANCE_SAMPLES = 4096


def decided_by(family: Family, config: Config) -> int:
    """The sample up to which the data must have come. Only a third tick can show that a pair is a clock's."""
    earlier, later = _closest(family)
    if len(family.members) > 2 or later - earlier > _LONGEST_WAIT_SECONDS * config.sampling_rate:
        return later
    return 2 * later - earlier + _reach(later - earlier) + config.template_samples


def is_suspect(family: Family, reader: Reader, channels: list[str], config: Config, stop: int) -> Steps[bool]:
    """By the data before the sample `stop`."""
    starts, ncc = (np.array([getattr(member, key) for member in family.members]) for key in ("start", "ncc"))
    if has_one_size(family.sizes, ncc) or (len(starts) > 2 and keeps_time(starts)):
        return True
    # The hash may have passed over the ticks next to these, so they are looked for.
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
    starts = sorted(member.start for member in family.members)
    place = int(np.diff(starts).argmin())
    return starts[place], starts[place + 1]


def _reach(period: int) -> int:
    return min(round(clock_tolerance(period)), _MOST_TOLERANCE_SAMPLES)
