"""This module suggests a first configuration from a site's waveforms and catalogue."""

from collections.abc import Sequence
from pathlib import Path

from detector.catalog.event import Event
from detector.catalog.stations import Stations
from detector.core.config.file import override
from detector.core.config.starter import describe_choices
from detector.core.datatypes.timebase import format_time
from detector.templates.suggested_config.band import provisional_config
from detector.templates.suggested_config.catalogued import CatalogSample
from detector.templates.suggested_config.settings import starting_config, starting_keys
from detector.waveforms.data_centres.service import DataCentre
from detector.waveforms.files.archive import Archive
from detector.waveforms.files.traces import Traces


class ConfigAdviser:
    """This class opens recordings that have no configuration yet, and suggests a configuration for them.

    `rate`, in Hz, and `start_ns` are used for files that do not state their sampling rate or their start time.
    """

    def __init__(self, sources: Sequence[Path | Traces | DataCentre], rate: float | None, start_ns: int | None) -> None:
        given = {"rate": rate, "start": None if start_ns is None else format_time(start_ns)}
        self._records: dict[str, object] = {key: value for key, value in given.items() if value}
        self.archive = Archive(sources, override(provisional_config(100), {"records": self._records}))

    def suggest(self, catalog: tuple[list[Event], str] | None, stations: Stations | None) -> tuple[str, str]:
        """Return the configuration as commented YAML, and a line with the settings that most need a review.

        `catalog` holds the events and the catalogue's name for messages.
        """
        keys = starting_keys(self.archive, CatalogSample(self.archive, *catalog, stations) if catalog else None)
        return starting_config(self.archive, self._records, keys), describe_choices(keys)
