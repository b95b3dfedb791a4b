"""This module measures a detection's lags, picks, amplitudes and magnitude from its waveforms."""

import math
import statistics
from dataclasses import replace

import numpy as np

from detector.catalog.event import PHASES
from detector.core.datatypes.arrays import F64, I64, Bool
from detector.core.datatypes.detection import Detection, Pick, Trace
from detector.core.datatypes.timebase import to_ns
from detector.search.block import Block
from detector.search.geometry import HISTORY_SAMPLES
from detector.search.kernels.lags import amplitudes, around, best_lags
from detector.search.lags import gives_picks, lag_radius, lag_windows
from detector.templates.library import Library
from detector.templates.windows import NO_PHASE

# A station or a single trace counts as inverted if its negative correlation exceeds the first or the second of these
# values, and also exceeds the positive correlation by the margin.
_STATION_TROUGH, _TRACE_TROUGH, _TROUGH_MARGIN = 0.5, 0.8, 0.15


class Measurer:
    """A measurer compares a detection's waveforms with its template, to give lags, picks and a magnitude."""

    def __init__(self, library: Library) -> None:
        self._library, self._radius = library, lag_radius(library.conditioning)

    def __call__(self, found: Detection, block: Block, template: int, position: int) -> Detection:
        """Return `found` with its measurements added. The template matches at sample `position` of the block."""
        library, radius, rate = self._library, self._radius, self._library.conditioning.sampling_rate
        live_traces = np.arange(*library.first_trace[template : template + 2])
        live_traces = live_traces[
            block.inverse_norms[library.channel[live_traces], position + library.offset[live_traces]] > 0
        ]
        channels, starts = library.channel[live_traces], HISTORY_SAMPLES + position + library.offset[live_traces]
        waveforms, windows = library.waveform[live_traces], lag_windows(library, live_traces)
        samples = around(block.history, channels, starts, waveforms.shape[1], radius)
        lags = best_lags(waveforms, samples, windows, radius)
        troughs = best_lags(-waveforms, samples, windows[:, :1].copy(), radius)[:, 0, 1]
        inverted = _inverted(np.nan_to_num(lags[:, 0, 1]), np.nan_to_num(troughs), library.station[channels])
        lags[..., 2] /= rate
        ratios = (
            amplitudes(block.history, channels, starts, waveforms.shape[1], lags[:, 0, 1].copy())
            / library.scale[live_traces]
        )
        traces = [
            Trace(
                library.channels[channel],
                round(ncc, 4),
                round(peak, 4),
                _seconds(lag, rate),
                _digits(ratio),
                () if upside_down else picks,
                None if phase == NO_PHASE else PHASES[phase],
                upside_down,
            )
            for channel, phase, (ncc, peak, lag), ratio, picks, upside_down in zip(
                channels.tolist(),
                library.phase[live_traces].tolist(),
                np.nan_to_num(lags[:, 0]).tolist(),
                ratios.tolist(),
                self._picks(found, live_traces, lags),
                inverted.tolist(),
                strict=True,
            )
        ]
        ratio, seconds = statistics.median([t.amplitude_ratio for t in traces]), [trace.lag for trace in traces]
        relative = round(math.log10(ratio), 3) + 0.0 if ratio > 0 else None
        magnitude, middle = float(library.magnitude[template]), statistics.median(seconds)
        sized = relative is not None and not math.isnan(magnitude)
        return replace(
            found,
            lag_mad=_seconds(statistics.median([abs(lag - middle) for lag in seconds]), rate),
            amplitude_ratio=_digits(ratio),
            relative_magnitude=relative,
            magnitude=round(magnitude + (relative or 0), 3) if sized else None,
            magnitude_type=library.magnitude_types[template] if sized else None,
            template_time_ns=int(library.event_ns[template]),
            location=library.place_of(template),
            traces=tuple(traces),
        )

    def _picks(self, found: Detection, traces: I64, lags: F64) -> list[tuple[Pick, ...]]:
        """Return the picks of each trace, which are the template's arrivals shifted by the measured lags.

        A phase that lies outside the template, or has no clear peak, takes the lag of the whole trace.
        """
        library, rate = self._library, self._library.conditioning.sampling_rate

        def pick(phase: str, arrival: float, picked: bool, of_phase: list[float], whole: list[float]) -> Pick:
            measured = not math.isnan(of_phase[1])
            lag = _seconds((of_phase if measured else whole)[2], rate)
            ncc = round(of_phase[1], 4) if measured else None
            return Pick(phase, found.time_ns + to_ns(arrival + lag), ncc, lag, predicted=not picked)

        arrival = np.where(gives_picks(library.phase[traces]), library.arrival[traces], np.nan)
        rows = zip(arrival.tolist(), library.picked[traces].tolist(), lags.tolist(), strict=True)
        return [
            tuple(
                pick(*each, row[0])
                for each in zip(PHASES, arrivals, picked, row[1:], strict=True)
                if each[1] == each[1]
            )
            for arrivals, picked, row in rows
        ]


def _inverted(peaks: F64, troughs: F64, stations: I64) -> Bool:
    """Return for each trace whether it clearly fits the template better upside down, with its station or alone.

    `peaks` and `troughs` are the best correlations of the upright and the inverted template. The peak of an inverted
    trace is half a period off.
    """
    same = stations[:, None] == stations
    station_peaks, station_troughs = (same @ values / same.sum(axis=1) for values in (peaks, troughs))
    together = station_troughs > np.maximum(station_peaks + _TROUGH_MARGIN, _STATION_TROUGH)
    inverted: Bool = together | (troughs > np.maximum(peaks + _TROUGH_MARGIN, _TRACE_TROUGH))
    return inverted


def _seconds(value: float, rate: float) -> float:
    """Round a time in seconds to about a thousandth of a sample at this sampling rate. NaN becomes zero."""
    return 0.0 if math.isnan(value) else round(value, 3 + math.ceil(math.log10(rate))) + 0.0


def _digits(value: float) -> float:
    return float(f"{value:.4g}")
