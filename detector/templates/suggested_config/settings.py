"""This module puts together the configuration that `wavehash init` writes."""

import json
from collections import Counter

from detector.core.config.schema import WINDOW_SAMPLES
from detector.core.config.starter import (
    KEYS_ARE_DESCRIBED,
    Key,
    config_text,
    format_number,
    length_key,
    rounded,
    white_noise_threshold,
)
from detector.core.datatypes.timebase import NS
from detector.core.io.errors import counted
from detector.templates.cutter import Cutter
from detector.templates.suggested_config.band import Band, band_of_transients, is_whole, provisional_config
from detector.templates.suggested_config.catalogued import SEPARATION_SHARE, CatalogSample
from detector.templates.suggested_config.phases import WHOLE_EVENT_SAMPLES
from detector.waveforms.files.archive import Archive
from detector.waveforms.files.piece import held_spans

_BEFORE_SAMPLES = 50
_MOST_WINDOWS, _MOST_SAMPLES = 2048, 2**25
_CONTINUOUS_WINDOWS = 64  # With less data than this, a template's noise level is not known well.
_PROBES, _MOST_LISTED = 32, 40


def starting_keys(archive: Archive, sample: CatalogSample | None) -> list[Key]:
    """Return the suggested keys for an archive. Without a catalogue, the windows and detection rules are guesses."""
    nominal = {(channel, rate if rate.is_integer() else float(f"{rate:.4g}")) for channel, rate in archive.rates}
    by_rate = Counter(rate for _, rate in nominal)
    rate = max(by_rate, key=lambda rate: (by_rate[rate], rate))
    band = _band(archive, rate, sample)
    # A template has at most 1024 samples, so oversampled data would get too short a one.
    if factor := next((factor for factor in (10, 5, 4, 2) if rate / factor >= 8 * band.hertz[1]), None):
        rate /= factor
        band = _band(archive, rate, sample)  # At the lower rate, the spectra resolve the band's low end too.
    keys = [
        Key("sampling_rate", rate, "Hz; channels of other rates are resampled"),
        Key("band", band.hertz, f"Hz; {band.why}"),
    ]
    if sample:
        keys += sample.keys(rate, band.hertz, continuous=_is_continuous(archive, rate))
    else:
        keys += _usual_keys(
            rate, band.hertz, len({name for name, channel_rate in archive.rates if channel_rate > 2 * band.hertz[0]})
        )
    return keys


def starting_config(archive: Archive, records: dict[str, object], keys: list[Key]) -> str:
    """Return the text of a configuration file with these keys, headed by comments that describe the archive.

    `records` holds the keys of the section `records` that were needed to read the archive.
    """
    rates = dict(sorted(archive.rates))
    lines = [
        f"# Written by 'wavehash init'. {KEYS_ARE_DESCRIBED}",
        f"# The data spans {archive.describe_span()}, on {counted(len(rates), 'channel')}:",
        *(f"#   {json.dumps(channel)[1:-1]:18} {rate:g} Hz" for channel, rate in list(rates.items())[:_MOST_LISTED]),
        "",
        config_text(keys),
        "# channels:",
        f"#   exclude: [{json.dumps(archive.channels[-1])}]    # ids, or patterns with * and ?",
    ]
    if records:
        lines += [
            "",
            "records:",
            *(f"  {key}: {format_number(v) if isinstance(v, float) else v}" for key, v in records.items()),
        ]
    return "\n".join(lines) + "\n"


def _band(archive: Archive, rate: float, sample: CatalogSample | None) -> Band:
    """Return the band that suits the catalogue's events, or else the band that suits the data's loudest windows."""
    if sample and (band := sample.band(rate)):
        return band
    cutter = Cutter(archive, provisional_config(rate))
    count = max(16, min(_MOST_WINDOWS, _MOST_SAMPLES // (WINDOW_SAMPLES * len(cutter.channels))))
    return band_of_transients(cutter.cut_all(cutter.spread_starts(count, WINDOW_SAMPLES), 0, WINDOW_SAMPLES), rate)


def _is_continuous(archive: Archive, rate: float) -> bool:
    """Return whether the archive is mostly continuous data, from which a template's noise level can be measured.

    Records of single events hold too little noise, and consist mostly of the events.
    """
    spans = [(end - start) / NS * rate / WINDOW_SAMPLES for start, end in held_spans(archive.pieces)]
    if sum(windows for windows in spans if windows >= _CONTINUOUS_WINDOWS) <= sum(spans) / 2:
        return False
    cutter = Cutter(archive, provisional_config(rate))  # One file's span may hold many records, with gaps between them.
    cuts = cutter.cut_all(cutter.spread_starts(_PROBES, WINDOW_SAMPLES), 0, WINDOW_SAMPLES)
    return bool(is_whole(cuts).any(axis=1).mean() > 0.5)


def _usual_keys(rate: float, band: tuple[float, float], channels: int) -> list[Key]:
    """Return guesses for the keys of `template` and `detection`, for use without a catalogue."""
    length = WHOLE_EVENT_SAMPLES / rate
    return [
        Key(
            "template.before",
            _BEFORE_SAMPLES / rate,
            "seconds ahead of the pick, or of the event's time if it has none",
        ),
        length_key(WHOLE_EVENT_SAMPLES, rate, "a guess, which --catalog improves on"),
        white_noise_threshold(band, length, channels),
        Key("detection.mad_multiple", 10, "a threshold in multiples of each template's noise level (MAD)", False),
        Key("detection.min_separation", rounded(length * SEPARATION_SHARE), "the least seconds between two detections"),
        Key("detection.min_channels", (channels + 1) // 2, f"channels that must have data, of {channels}"),
    ]
