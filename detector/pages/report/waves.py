"""This module cuts and packs the waveforms of detections and templates that a report embeds."""

from collections.abc import Callable

import numpy as np

from detector.analysis.repeats.matched import Matched
from detector.core.config.schema import Config
from detector.pages.panels import Json
from detector.pages.panels.waveforms import MOST_WINDOWS, packed, sampling, template_window, widest_step, window_name
from detector.pages.report.run import ReportedRun
from detector.templates.library import Library
from detector.waveforms.files.archive import Archive

_USUAL_BYTES, _MOST_BYTES = 24_000_000, 64_000_000


def waves(
    run: ReportedRun, library: Library, config: Config, archive: Archive, on_share: Callable[[float], object]
) -> Json:
    """Return the packed waveforms of each detection's best windows, and of the templates' matching windows.

    The more detections there are, the fewer windows each gets. If even one window each would be too much, only the best
    detections get one. `on_share` is called with each further share of the work that is done.
    """
    step = widest_step(config)
    points = len(range(0, config.template_samples, step))
    chosen = np.sort(np.argsort(-run.events.ncc, kind="stable")[: _MOST_BYTES // points]).tolist()
    shown = int(np.clip(_USUAL_BYTES // max(1, len(chosen) * points), 1, MOST_WINDOWS))
    matched = Matched.of([run.detections[row] for row in chosen], library)
    known = set(library.ids)
    rows = [row for row in chosen if run.detections[row].template in known]
    # For each detection's best windows, this lists the template's trace, the correlation and the detection's samples.
    windows: list[list[tuple[int, float | None, str]]] = [[] for _ in run.detections]
    templates: dict[int, Json] = {}
    for number, cut in matched.cuts(config, archive, 0, config.template_samples):
        template, nccs = int(matched.templates[number]), run.best_windows[rows[number]]
        first = int(library.first_trace[template])
        live = (first + np.flatnonzero(np.isfinite(cut).all(axis=1))).tolist()
        scores = {trace: nccs.get(window_name(*library.window_of(trace))) for trace in live}
        for trace in sorted(live, key=lambda trace: -2 if (ncc := scores[trace]) is None else ncc, reverse=True)[
            :shown
        ]:
            windows[rows[number]].append((trace, scores[trace], packed(cut[trace - first, ::step])))
            if trace not in templates:
                templates[trace] = template_window(library, template, trace, step)
        on_share(1 / len(rows))
    return {"sampling": sampling(config, step), "shown": shown, "own": windows, "templates": templates}
