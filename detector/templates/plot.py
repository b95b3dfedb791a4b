"""This module draws the templates' windows on their records, with the P and S arrivals."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from detector.catalog.event import PHASES
from detector.core.config.schema import Config
from detector.core.datatypes.arrays import F32
from detector.core.datatypes.timebase import NS, format_time
from detector.core.io.errors import InputError, some
from detector.core.io.files import is_descriptor
from detector.core.io.silence import silenced
from detector.templates.cutter import Cutter
from detector.templates.library import Library
from detector.waveforms.files.archive import Archive

_MOST_PANELS, _COLUMNS = 12, 3
_MOST_RECORD_SAMPLES = 2**17
_COLOURS = {"P": "#0072b2", "S": "#d55e00", None: "#00694d"}
_RECORD_COLOUR, _HEIGHT = "0.65", 0.45  # A trace reaches this far from its baseline, in rows.
_UNITS = ((1.0, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns"))


def numbers_of(library: Library, ids: Sequence[str]) -> list[int]:
    """Return the numbers of the templates with these ids, or of all templates if `ids` is empty."""
    numbers = {name: number for number, name in enumerate(library.ids)}
    if unknown := [name for name in ids if name not in numbers]:
        raise InputError(f"{library.name}: has no template named {some(unknown)}; it has {some(library.ids)}")
    return [numbers[name] for name in dict.fromkeys(ids or library.ids)]


def format_of(path: Path, templates: int) -> str:
    """Return "png", "svg" or "pdf" by the path's ending. Raise InputError if that cannot hold so many templates."""
    kind = "png" if is_descriptor(path) else path.suffix.lower().lstrip(".")
    if kind not in ("png", "svg", "pdf"):
        raise InputError(f"{path}: the name should end in .png, .svg or .pdf")
    if kind != "pdf" and templates > _MOST_PANELS:
        raise InputError(f"{path}: one picture holds {_MOST_PANELS} templates, not {templates}; name some, or a .pdf")
    return kind


def draw(
    library: Library,
    templates: Sequence[int],
    archive: Archive | None,
    config: Config | None,
    file: BinaryIO,
    kind: str,
    on_drawn: Callable[[int], object] = lambda templates: None,
) -> None:
    """Draw the templates into `file` in the format `kind`. A PDF gets a page for each template.

    With an `archive`, the record around the windows is drawn too, and `config` says how the data's channels are flipped
    and repaired.
    """
    cutter = None
    if archive:
        overrides = {"channels": config.channels, "repair": config.repair} if config else {}
        cutter = Cutter(archive, library.conditioning.config().model_copy(update=overrides))
        if not set(cutter.channels) & set(library.channels):
            raise InputError(f"{archive.name}: has {some(cutter.channels)}, and the library {some(library.channels)}")
        starts_ns = (library.event_ns + library.delay_ns)[list(templates)].tolist()
        archive.check_holds(starts_ns, round(library.conditioning.length * NS), "templates")
    with silenced("Glyph .* missing"):
        if kind != "pdf":
            _figure(library, templates, cutter).savefig(file, format=kind, dpi=100)
            return
        with PdfPages(file) as pages:
            for template in templates:
                pages.savefig(_figure(library, [template], cutter))
                on_drawn(1)


def _figure(library: Library, templates: Sequence[int], cutter: Cutter | None) -> Figure:
    columns, rows = min(len(templates), _COLUMNS), -(-len(templates) // _COLUMNS)
    channels = max(len(set(library.channel[library.traces(template)])) for template in templates)
    inches = (11 if columns == 1 else 8) * columns, rows * min(1.8 + 0.45 * channels, 60)
    figure = Figure(figsize=inches, layout="constrained")
    for place, template in enumerate(templates, 1):
        _panel(figure.add_subplot(rows, columns, place), library, template, cutter)
    traces = np.flatnonzero(np.isin(library.template_of_trace, templates))
    cut_for, picked = {library.window_of(trace)[1] for trace in traces.tolist()}, library.picked[traces]
    keys = [Line2D([], [], color=_RECORD_COLOUR, label="record")] if cutter else []
    keys += [Line2D([], [], color=c, label=f"{p or ''} window".strip()) for p, c in _COLOURS.items() if p in cut_for]
    if picked.any():
        keys.append(Line2D([], [], color="k", linestyle="-", label="picked arrival"))
    if np.isfinite(library.arrival[traces][~picked]).any():
        keys.append(Line2D([], [], color="k", linestyle=":", label="predicted arrival"))
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)
    return figure


def _panel(axes: Axes, library: Library, template: int, cutter: Cutter | None) -> None:
    """Draw one template with a row for each channel, the earliest station on top. Each row is scaled separately."""
    rate, length = library.conditioning.sampling_rate, library.waveform.shape[1]
    traces = np.arange(*library.first_trace[template : template + 2])
    stations = library.station[library.channel[traces[np.argsort(library.offset[traces], kind="stable")]]].tolist()
    channels = sorted(set(library.channel[traces].tolist()), key=lambda n: (stations.index(library.station[n]), n))
    delay = library.delay_ns[template] / NS
    # These count samples from the template's start. An arrival that the windows miss must be shown too.
    arrivals = ((library.arrival[traces] - delay) * rate).clip(-_MOST_RECORD_SAMPLES, _MOST_RECORD_SAMPLES)
    marks = np.r_[0, library.offset[traces].max() + length, arrivals[np.isfinite(arrivals)]]
    margin = length // 2 if cutter else length // 20
    first, stop = int(marks.min()) - margin, int(marks.max()) + margin
    unit, unit_name = next((one for one in _UNITS if (stop - first) / rate >= one[0]), _UNITS[-1])
    times = (delay + np.arange(first, stop) / rate) / unit
    records = _records(library, channels, int(library.start[template]) + first, stop - first, cutter)
    notes = []
    for row, (channel, record) in enumerate(zip(channels, records, strict=True)):
        row_traces = traces[library.channel[traces] == channel]
        windows = library.waveform[row_traces] * library.scale[row_traces, None]
        gain = -_HEIGHT / np.nanmax(abs(np.r_[windows.ravel(), record]))
        axes.plot(times, row + gain * record, color=_RECORD_COLOUR, linewidth=0.6)
        for trace, samples in zip(row_traces, windows, strict=True):
            span, colour = times[library.offset[trace] - first :][:length], _COLOURS[library.window_of(trace)[1]]
            axes.fill_between(span[[0, -1]], row - _HEIGHT, row + _HEIGHT, color=colour, alpha=0.08, linewidth=0)
            axes.plot(span, row + gain * samples, color=colour, linewidth=0.7)
        for phase, seconds, picked in zip(
            PHASES, library.arrival[row_traces[0]], library.picked[row_traces[0]], strict=True
        ):
            if np.isfinite(seconds):
                at, colour = seconds / unit, _COLOURS[phase]
                axes.vlines(at, row - _HEIGHT, row + _HEIGHT, colour, "-" if picked else ":", linewidth=1.5)
                axes.annotate(
                    phase,
                    (at, row - _HEIGHT),
                    (-2, 0),
                    textcoords="offset points",
                    color=colour,
                    size=8,
                    ha="right",
                    va="top",
                )
        notes.append(
            ", ".join(
                f"{snr:.1f}" if snr < 100 else f"{snr:.0f}" for snr in library.snr[row_traces] if np.isfinite(snr)
            )
        )
    axes.set(
        xlim=(times[0], times[-1]), ylim=(len(channels) - 0.4, -0.6), xlabel=f"Time after the event, in {unit_name}"
    )
    axes.set_yticks(range(len(channels)), [library.channels[n] for n in channels], size=9, parse_math=False)
    if any(notes):
        right = axes.secondary_yaxis("right")
        right.set_yticks(range(len(channels)), notes, size=9)
        right.set_ylabel("Signal-to-noise ratio")
    axes.set_title(_title(library, template), parse_math=False)


def _records(library: Library, channels: list[int], start: int, length: int, cutter: Cutter | None) -> F32:
    """Return the conditioned data behind a template, by channel and sample, with NaN where there is none."""
    if not cutter:
        return np.full((len(channels), length), np.nan, np.float32)
    known = {name: number for number, name in enumerate(cutter.channels)}
    numbers = np.array([known.get(library.channels[channel], -1) for channel in channels])
    return next(cutter.cut_rows([(numbers, np.full(len(numbers), start))], 0, length))[1]


def _title(library: Library, template: int) -> str:
    magnitude, (low, high) = library.magnitude[template], library.conditioning.band
    size = f"   {library.magnitude_types[template] or 'M'} {magnitude:.1f}" if np.isfinite(magnitude) else ""
    return f"{library.ids[template]}   {format_time(int(library.event_ns[template]))}{size}   {low:g} to {high:g} Hz"
