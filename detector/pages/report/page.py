"""This module assembles the report as one self-contained HTML file, from which the browser may fetch nothing."""

from importlib.resources import files

import numpy as np

from detector.core.config.schema import Config
from detector.core.datatypes.timebase import format_time
from detector.pages.panels import Json
from detector.pages.panels.document import document
from detector.pages.panels.period import Period
from detector.pages.panels.settings import settings
from detector.pages.panels.timeline import timeline
from detector.pages.report.gutenberg_richter import frequencies
from detector.pages.report.run import ReportedRun
from detector.templates.library import Library

_SCRIPTS = ("distributions", "table", "report")
_LEAST_FOR_A_HISTOGRAM, _NCC_BIN = 10, 0.02
_FIELDS = ("template", "ncc", "channels", "magnitude", "relative_magnitude", "lag_mad", "hamming")


def page(
    name: str, run: ReportedRun, period: Period, config: Config | None, library: Library | None, panels: Json
) -> bytes:
    """Return the HTML report of a run, with `name` in its title.

    `config` is the configuration that the user gave, if any. `panels` holds the data of the panels that need more than
    the detections, such as the map and the waveforms.
    """
    by_hamming = bool(config and config.search.mode == "paper")
    data = {
        "name": name,
        "settings": settings(config, library),
        "has_config": bool(config),
        "by_hamming": by_hamming,
        "own_events": int(run.events.is_template.sum()),
        "period": period.to_json(),
        "frequencies": frequencies(run.detections),
        "correlations": _correlations(run, config.detection.threshold if config and not by_hamming else None),
        "family_of": [(name, run.family_of[name]) for name in run.events.names if name in run.family_of],
        "fields": ("time", *_FIELDS),
        "rows": _rows(run),
    }
    data |= timeline(run.events, period, run.family_of) | panels
    return document(f"{name}: wavehash report", files(__package__) / "assets", _SCRIPTS, data)


def _correlations(run: ReportedRun, threshold: float | None) -> Json | None:
    """Return the histogram of the new events' ncc, or None if there are too few. Templates' own events are left out."""
    if len(ncc := run.events.ncc[~run.events.is_template]) < _LEAST_FOR_A_HISTOGRAM:
        return None
    origin = threshold or 0.0  # This puts the threshold on the edge of a bin.
    numbers, counts = np.unique(np.floor((ncc.clip(-1, 1) - origin) / _NCC_BIN + 1e-9), return_counts=True)
    bins = list(zip((origin + _NCC_BIN * numbers).tolist(), counts.tolist(), strict=True))
    return {"bins": bins, "width": _NCC_BIN, "threshold": threshold}


def _rows(run: ReportedRun) -> list[list[object]]:
    """Return a table row for each detection. Times get as many decimals as are needed to give them exactly."""
    decimals = next((n for n in (2, 3, 6, 7) if not (run.events.time_ns % 10 ** (9 - n)).any()), 9)
    return [
        [format_time(found.time_ns)[: 20 + decimals].replace("T", " "), *(getattr(found, key) for key in _FIELDS)]
        for found in run.detections
    ]
