"""A first look at an archive: which settings would suit it?"""

import json
from collections import Counter

import numpy as np
import scipy.ndimage
import scipy.signal

from detector.config import WINDOW_SAMPLES, Config
from detector.library.cutter import Cutter
from detector.library.library import Conditioning
from detector.sources.archive import Archive
from detector.starter import Starter, plain

_TEMPLATE_SAMPLES, _BEFORE_SAMPLES = 800, 50
_MOST_WINDOWS, _MOST_SAMPLES = 2048, 2**25
_SEGMENT_SAMPLES = 256
_LOUD = 0.98  # The quantile that stands for events.
_LEAST_CONTRAST = np.log(4.0)
_LOWEST, _HIGHEST, _USUAL_BAND = 0.01, 0.4, (0.02, 0.15)  # Of the rate.
_MOST_LISTED = 40


def bare_config(rate: float) -> Config:
    """With a band that passes nearly everything."""
    return Conditioning(rate, (_LOWEST * rate / 2, 0.48 * rate), 0, WINDOW_SAMPLES / rate, WINDOW_SAMPLES).config()


def starting_config(archive: Archive, records: dict[str, object]) -> str:
    """`records` are the keys of that section which it took to read the archive."""
    nominal = {(channel, rate if rate.is_integer() else float(f"{rate:.4g}")) for channel, rate in archive.rates}
    by_rate = Counter(rate for _, rate in nominal)
    rate = max(by_rate, key=lambda rate: (by_rate[rate], rate))
    cutter = Cutter(archive, bare_config(rate))
    band, why = _band(cutter, rate)
    # A template has at most 1024 samples, so oversampled data would get too short a one.
    rate /= next((factor for factor in (10, 5, 4, 2) if rate / factor >= 8 * band[1]), 1)
    channels = len({channel for channel, own in archive.rates if own > 2 * band[0]})
    rates = dict(sorted(archive.rates))
    lines = [
        "# Written by 'wavehash init'. docs/configuration.md describes every key.",
        f"# The data spans {archive.describe_span()}, on {len(rates)} channels:",
        *(f"#   {json.dumps(channel)[1:-1]:18} {own:g} Hz" for channel, own in list(rates.items())[:_MOST_LISTED]),
        "",
        Starter(rate, band, _BEFORE_SAMPLES / rate, _TEMPLATE_SAMPLES, channels, why).text(),
        "# channels:",
        f"#   exclude: [{json.dumps(archive.channels[-1])}]    # ids, or patterns with * and ?",
    ]
    if records:
        lines += [
            "",
            "records:",
            *(f"  {key}: {plain(v) if isinstance(v, float) else v}" for key, v in records.items()),
        ]
    return "\n".join(lines) + "\n"


def _band(cutter: Cutter, rate: float) -> tuple[tuple[float, float], str]:
    """Where the loudest windows stand highest above the usual ones, and at least two octaves of it."""
    count = max(16, min(_MOST_WINDOWS, _MOST_SAMPLES // (WINDOW_SAMPLES * len(cutter.channels))))
    cuts, contrasts = cutter.cut_all(cutter.spread_starts(count, WINDOW_SAMPLES), 0, WINDOW_SAMPLES), []
    for own in cuts.swapaxes(0, 1):
        if len(whole := own[np.isfinite(own).all(axis=1) & own.any(axis=1)]):
            power = scipy.signal.welch(whole.astype(np.float64), nperseg=_SEGMENT_SAMPLES)[1] + 1e-300
            contrasts.append(np.log(np.quantile(power, _LOUD, axis=0) / np.median(power, axis=0)))
    frequency = np.fft.rfftfreq(_SEGMENT_SAMPLES)
    contrast = scipy.ndimage.uniform_filter1d(np.mean(contrasts or [0 * frequency], axis=0), 3)
    contrast[(frequency < _LOWEST) | (frequency > _HIGHEST)] = 0
    low, high, why = *_USUAL_BAND, "a guess: no events stand out in this data"
    if contrast.max() >= _LEAST_CONTRAST:
        stretches = scipy.ndimage.label(contrast >= 0.7 * contrast.max())[0]
        low, high = frequency[stretches == stretches[contrast.argmax()]][[0, -1]]
        high = min(max(high, 2 * np.sqrt(low * high)), _HIGHEST)
        low, why = min(low, high / 4), "where this data's transients stand out most"
    return (float(f"{low * rate:.2g}"), float(f"{high * rate:.2g}")), why
