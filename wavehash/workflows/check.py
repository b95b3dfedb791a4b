"""This module checks a configuration and the inputs of a run, alone and against one another."""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import TypeVar

from detector.analysis.input_checks.catalog import check_catalog, check_stations
from detector.analysis.input_checks.data import check_data
from detector.analysis.input_checks.finding import Finding
from detector.analysis.input_checks.library import check_config, check_library
from detector.analysis.input_checks.source import check_sources
from detector.analysis.input_checks.trial_search import check_search
from detector.catalog.event import Event
from detector.catalog.stations import Stations
from detector.core.config.schema import Config
from detector.core.io.errors import InputError
from detector.templates.edit import fitted
from detector.templates.library import Library
from detector.waveforms.files.archive import Archive

Value = TypeVar("Value")


def check_inputs(
    config: Config,
    on_finding: Callable[[Finding], object],
    *,
    read_library: Callable[[], Library | None],
    read_data: Callable[[], Archive | None],
    read_stations: Callable[[], Stations | None],
    read_catalog: Callable[[], tuple[list[Event], str] | None],
    listen_seconds: float | None,
) -> Counter[str]:
    """Pass each finding to `on_finding` as soon as it is made, and return the number of findings of each level.

    Each `read_` function returns an input, or None if the user gave none. An input that cannot be read becomes a
    finding, so that one bad input does not hide the next. The configuration's live sources are tried for at most
    `listen_seconds` each, or not at all if that is None.
    """
    levels = Counter[str]()

    def tell(findings: Iterable[Finding]) -> None:
        for finding in findings:
            levels[finding.level] += 1
            on_finding(finding)

    def attempt(step: Callable[[], Value]) -> Value | None:
        try:
            return step()
        except InputError as error:
            tell([Finding("error", str(error))])
            return None

    attempt(lambda: tell(check_config(config)))
    errors_of_config = levels["error"]
    if library := attempt(lambda: fitted(whole, config) if (whole := read_library()) else None):
        attempt(lambda: tell(check_library(config, library)))
    if archive := attempt(read_data):
        attempt(lambda: tell(check_data(config, archive, library)))
    searchable = levels["error"] == errors_of_config
    if stations := attempt(read_stations):
        tell(check_stations(config, stations, library.channels if library else archive.channels if archive else []))
    if catalog := attempt(read_catalog):
        attempt(lambda: tell(check_catalog(config, *catalog, archive, stations, bool(library))))
    if library and archive and searchable:
        attempt(lambda: tell(check_search(config, library, archive)))
    if library and config.service.sources and listen_seconds:
        attempt(lambda: tell(check_sources(config, library, listen_seconds)))
    return levels
