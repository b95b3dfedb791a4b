"""This module lists the settings that a reader needs to judge a run, as pairs of a name and a text."""

import numpy as np

from detector.core.config.schema import Config
from detector.templates.library import Conditioning, Library

Facts = list[tuple[str, str]]

_MODES = {"cascade": "cascade", "exhaustive": "exhaustive", "paper": "the paper's, by Hamming distance"}


def settings(config: Config | None, library: Library | None) -> Facts:
    """Return a run's threshold, band, window and other settings as pairs of a name and a text.

    Without a configuration, the library still tells how its waveforms were filtered and cut.
    """
    facts = _rules(config, library) if config else []
    if library:
        stations = len(set(library.station.tolist()))
        sizes = f"{len(library.ids):,} on {_count(len(library.channels), 'channel')} of {_count(stations, 'station')}"
        facts.append(("Templates", sizes))
    if cut := Conditioning.of(config) if config else library and library.conditioning:
        low, high = cut.band
        phases = " and ".join(f"{phase} on {letters}" for phase, letters in (cut.phases or {}).items())
        lead = f"{_duration(abs(cut.before))} {'after' if cut.before < 0 else 'before'} {phases or 'the pick or event'}"
        facts.append(("Band", f"{_hertz(low)} to {_hertz(high)}, sampled at {_hertz(cut.sampling_rate)}"))
        facts.append(("Window", f"{_duration(cut.length)}, from {lead}"))
    return facts


def _rules(config: Config, library: Library | None) -> Facts:
    rules, search = config.detection, config.search
    limits = [f"ncc {rules.threshold:g}"] if rules.threshold else []
    limits += [f"{rules.mad_multiple:g} times the noise's MAD"] if rules.mad_multiple else []
    threshold = " and ".join(limits)
    if library and rules.mad_multiple and np.isfinite(thresholds := library.thresholds(rules)).all():
        threshold += f", which is ncc {thresholds.min():.2f} to {thresholds.max():.2f}"
    if search.mode == "paper":
        threshold = f"a Hamming distance {search.paper_deviations:g} standard deviations under its mean"
    needs = _count(rules.min_channels, "window" if config.template.phases else "channel")
    needs += f" on {_count(rules.min_stations, 'station')}" * (rules.min_stations > 1)
    apart = f", within {rules.independent_km:g} km" if rules.independent_km else ""
    pruned = f", keeping {search.keep:g} of the pairs" if search.keep else ""
    pruned += f", with a shortlist of {search.shortlist}" if search.shortlist else ""
    return [
        ("Threshold", threshold),
        ("A detection needs", needs),
        ("Separation", f"{_duration(rules.min_separation)}{apart}"),
        ("Search", _MODES[search.mode] + pruned * (search.mode == "cascade")),
    ]


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _hertz(value: float) -> str:
    return f"{value / 1e6:g} MHz" if value >= 1e6 else f"{value / 1e3:g} kHz" if value >= 1e4 else f"{value:g} Hz"


def _duration(seconds: float) -> str:
    if 0 < seconds < 1e-3:
        return f"{seconds * 1e6:g} µs"
    return f"{seconds * 1e3:g} ms" if 0 < seconds < 0.1 else f"{seconds:g} s"
