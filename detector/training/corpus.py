"""What an encoder learns from: events, and the noise of the same channels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from detector.arrays import F32
from detector.config import WINDOW_SAMPLES, Config
from detector.errors import InputError
from detector.library.cutter import Cutter
from detector.library.event import Event
from detector.sources.archive import Archive

_MOST_SAMPLES = 2**26  # Each of events and noise; a larger catalogue is thinned.
_NOISE_STRETCHES = 2048
_LEAST_EXAMPLES = 4


@dataclass(frozen=True)
class Corpus:
    """Conditioned samples, with NaN in the gaps. An event starts `hop` samples into its stretch."""

    events: F32  # [event, channel, hop + 1024]
    noise: F32  # [stretch, channel, 1024 or more]

    @property
    def hop(self) -> int:
        return int(self.events.shape[2]) - WINDOW_SAMPLES


def cut_corpus(config: Config, archive: Archive, events: Sequence[Event] | None) -> Corpus:
    """Without a catalogue, the most energetic of the stretches spread over the archive stand in for events."""
    cutter, hop = Cutter(archive, config), config.hop_samples
    length = hop + WINDOW_SAMPLES
    most = max(_LEAST_EXAMPLES, _MOST_SAMPLES // (length * len(cutter.channels)))

    def usable(starts: np.ndarray, lead: int) -> F32:
        cuts = np.concatenate([cut for _, cut in cutter.cut(starts, lead, length)])
        mostly_real = np.isfinite(cuts).mean(axis=2) > 0.5
        kept: F32 = cuts[(mostly_real & (np.nan_to_num(cuts) != 0).any(axis=2)).any(axis=1)]
        return kept

    noise = usable(cutter.spread_starts(min(most, _NOISE_STRETCHES), length), 0)
    if len(noise) < _LEAST_EXAMPLES:
        raise InputError(f"{archive.name}: too little data to train on: it needs stretches of {length} samples")
    if events is None:
        levels = np.log(np.square(np.nan_to_num(noise), dtype=np.float64).mean(axis=2) + 1e-300)
        loudness = np.maximum(levels - np.median(levels, axis=0), 0).mean(axis=1)
        return Corpus(noise[np.argsort(-loudness)[: max(_LEAST_EXAMPLES, len(noise) // 5)]], noise)
    cuts = usable(cutter.template_starts(events[:: len(events) // most + 1]), hop)
    if len(cuts) < _LEAST_EXAMPLES:
        raise InputError(
            f"{archive.name}: the data ({archive.describe_span()}) covers {len(cuts)} of the catalogue's"
            f" {len(events)} events, and training needs at least {_LEAST_EXAMPLES}"
        )
    return Corpus(cuts, noise)
