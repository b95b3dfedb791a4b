"""This module checks a configuration, and how well a library of templates would work with that configuration."""

from collections.abc import Iterator

import numpy as np

from detector.analysis.input_checks.finding import Finding
from detector.catalog.velocity_model import velocity_profile
from detector.core.config.schema import Config
from detector.core.io.errors import counted, some
from detector.search.search import Search
from detector.templates.library import Library
from detector.templates.quality import flaws

_LEAST_MADS = 7.0


def check_config(config: Config) -> Iterator[Finding]:
    """Yield a summary of the configuration, and warnings of settings that are allowed but likely to work badly."""
    (low, high), length = config.band, config.template.length
    band = f"a band of {low:g} to {high:g} Hz at a sampling rate of {config.sampling_rate:g} Hz"
    yield Finding("ok", f"config: {band}, and template windows of {length:g} s ({config.template_samples} samples)")
    if (high - low) * length < 10:
        yield Finding("warning", "config: so narrow a band and so short a template match noise easily")
    if config.template.before >= length:
        yield Finding(
            "warning", "config: template.before is not below template.length, so templates end before the pick"
        )
    if config.search.keep or config.search.mode == "paper":
        yield Finding("warning", "config: the hash alone decides, which loses many events; 'evaluate' says how many")
    if config.medium.model:
        yield Finding("ok", f"config: medium.model has {len(velocity_profile(config.medium))} rows above the core")


def check_library(config: Config, library: Library) -> Iterator[Finding]:
    """Yield a summary of the library, and warnings of templates that cannot match or would match noise.

    The library must already have been fitted to the configuration.
    """
    encoder = (search := Search(config, library)).encoder
    templates, channels = counted(len(library.ids), "template"), counted(len(library.channels), "channel")
    device = "GPU" if encoder.provider.startswith("CUDA") else "CPU"
    yield Finding("ok", f"library: {templates} on {channels}; its encoder runs on the {device}")
    yield Finding("ok", f"search: {search.plan['why']}")
    sizes, least = np.diff(library.first_trace), config.detection.min_channels
    if len(few := np.flatnonzero(sizes < least)):
        names, unit = some([library.ids[number] for number in few]), library.conditioning.counted
        yield Finding("warning", f"library: with fewer than {least} {unit}, these can never match: {names}")
    if len(few := np.flatnonzero(library.station_counts() < (least := config.detection.min_stations))):
        names = some([library.ids[number] for number in few])
        yield Finding("warning", f"library: with fewer than {least} stations, these can never match: {names}")
    if config.detection.independent_km and len(lost := np.flatnonzero(np.isnan(library.place[:, 0]))):
        names = some([library.ids[number] for number in lost])
        cause = "detection.independent_km needs locations, so these compete with every other template"
        yield Finding("warning", f"library: {cause}: {names}")
    yield from (Finding("warning", f"library: {text}") for text in flaws(library))
    mads = library.thresholds(config.detection) / library.noise_mad
    if len(noisy := np.flatnonzero(mads < _LEAST_MADS)):
        names = some([library.ids[number] for number in noisy])
        cause = f"the threshold is under {_LEAST_MADS:g} MADs of the noise for {names}"
        yield Finding("warning", f"library: {cause}; expect false detections, or set detection.mad_multiple")
    if np.isfinite(mads).any():
        yield Finding(
            "ok", f"library: for the median template the threshold is {np.nanmedian(mads):.1f} MADs of its noise"
        )
