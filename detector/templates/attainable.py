"""This module checks for detection rules that the data or the library could never meet."""

import logging
from collections.abc import Collection

from detector.core.config.channels import station_numbers
from detector.core.config.schema import Config
from detector.core.io.errors import InputError, counted, some
from detector.templates.library import Library
from detector.waveforms.conditioning.conditioner import usable_rate
from detector.waveforms.files.archive import Archive

log = logging.getLogger(__name__)


def usable_channels(archive: Archive, config: Config) -> set[str]:
    """Return the archive's channels whose sampling rate suits the configuration."""
    return {channel for channel, rate in archive.rates if usable_rate(rate, config)}


def check_enough_channels(channels: Collection[str], config: Config, name: str, work: str) -> None:
    """Raise InputError if these channels are too few for `work`, which takes one window from each channel."""
    rules, stations = config.detection, len(set(station_numbers(channels)))
    if len(channels) < rules.min_channels:
        cause = f"{counted(len(channels), 'channel')}, fewer than detection.min_channels, which asks for"
        least = rules.min_channels
    elif stations < rules.min_stations:
        cause = f"{counted(stations, 'station')}, fewer than detection.min_stations, which asks for"
        least = rules.min_stations
    else:
        return
    usable = some(sorted(channels)) or "none"
    raise InputError(f"{name}: has {cause} {least}, so {work} could never find anything\n  usable channels: {usable}")


def warn_of_unattainable_threshold(library: Library, config: Config) -> None:
    """Warn if `mad_multiple` puts the threshold of every template above a perfect correlation."""
    if (lowest := float(library.thresholds(config.detection).min())) > 1:
        said = "%s: detection.mad_multiple of %g can never be met: every template would need a correlation of %.3f"
        log.warning(said, library.name, config.detection.mad_multiple, lowest)
