"""This module writes the configuration that suits one of EQcorrscan's Tribes or Parties."""

import logging
from collections import Counter
from collections.abc import Sequence

import numpy as np

from detector.catalog.event import PHASES
from detector.core.config.schema import WINDOW_SAMPLES
from detector.core.config.starter import KEYS_ARE_DESCRIBED, Key, config_text, length_key, rounded
from detector.core.io.errors import InputError
from detector.templates.eqcorrscan.party import PartySettings
from detector.templates.eqcorrscan.tribe import TribeTemplate, matched_members, windows_of
from detector.templates.rules import count_keys, separation_key
from detector.templates.windows import component_of

log = logging.getLogger(__name__)

_USUAL_MADS = 8  # EQcorrscan's tutorials search with this threshold.


def tribe_config(members: Sequence[TribeTemplate], name: str) -> str:
    """Return the text of a configuration file that suits most of the Tribe's templates."""
    rate, lowcut, highcut, _ = Counter(member.processing for member in members).most_common(1)[0][0]
    at_rate = matched_members([member for member in members if member.processing.rate == rate], name)
    if not lowcut:
        raise InputError(f"{name}: its templates have no lowcut; write the config first, with a band of your choice")
    # Nine in ten traces are at least as long as the chosen length. EQcorrscan's lengths differ by a sample.
    lengths = [len(trace.samples) for member in at_rate for trace in member.traces]
    samples = min(WINDOW_SAMPLES, int(np.quantile(lengths, 0.1, method="lower")))
    channels = sorted({trace.channel for member in at_rate for trace in member.traces})
    windows = [windows_of(member, channels, phased=True)[0] for member in at_rate]
    phases = {
        phase: "".join(sorted(letters))
        for number, phase in enumerate(PHASES)
        if (letters := {component_of(channels[n]) for w in windows for n in w.channel[w.phase == number]} - {""})
    }
    searches = [member.search for member in at_rate if member.search]
    fewest = (min(s.windows for s in searches), min(s.stations for s in searches)) if searches else None
    keys = [
        Key("sampling_rate", rate, "Hz; channels of other rates are resampled"),
        Key("band", (lowcut, min(highcut or rate, 0.45 * rate)), "Hz; the Tribe's own"),
        Key("template.before", at_rate[0].prepick, "seconds ahead of the pick: the Tribe's prepick"),
        length_key(samples, rate, "the Tribe's own"),
        *([Key("template.phases", phases, "the components that have a window at each phase")] if phases else []),
        _threshold(searches, name),
        separation_key([member.event for member in at_rate], windows, rate, samples / rate),
        *count_keys(windows, channels, fewest),
    ]
    return f"# Written by 'wavehash templates import'. {KEYS_ARE_DESCRIBED}\n{config_text(keys)}"


def _threshold(searches: Sequence[PartySettings], name: str) -> Key:
    """Return the key for the Party's commonest threshold, or for a usual threshold if there are no detections."""
    if not searches:
        return Key("detection.mad_multiple", _USUAL_MADS, "a usual choice: a Tribe holds no threshold")
    used = Counter(search[:2] for search in searches)
    kind, value = used.most_common(1)[0][0]
    if len(used) > 1:
        log.warning("%s: was searched at %d thresholds; took the commonest, %s %g", name, len(used), kind, value)
    if kind == "MAD":
        return Key("detection.mad_multiple", value, "the Party's own threshold, in MADs")
    if kind == "av_chan_corr":
        return Key("detection.threshold", value, "mean correlation: the Party's own av_chan_corr")
    ncc = rounded(float(np.median([search.ncc for search in searches if search[:2] == (kind, value)])), 4)
    return Key(
        "detection.threshold",
        ncc,
        f"mean correlation: the Party's absolute {value:g}, over the usual template's windows",
    )
