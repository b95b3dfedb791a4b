"""What a detection's waveforms say: lags, picks and size."""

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

_STATION_TROUGH, _TRACE_TROUGH, _TROUGH_MARGIN = 0.5, 0.8, 0.15


class Measurer:
    def __init__(self, library: Library) -> None:
        self._library, self._radius = library, lag_radius(library.conditioning)

    def __call__(self, found: Detection, block: Block, template: int, position: int) -> Detection:
        library, radius, rate = self._library, self._radius, self._library.conditioning.sampling_rate
        own = np.arange(*library.first_trace[template : template + 2])
        own = own[block.inverse_norms[library.channel[own], position + library.offset[own]] > 0]
        channels, starts = library.channel[own], HISTORY_SAMPLES + position + library.offset[own]
        waveforms, windows = library.waveform[own], lag_windows(library, own)
        samples = around(block.history, channels, starts, waveforms.shape[1], radius)
        lags = best_lags(waveforms, samples, windows, radius)
        troughs = best_lags(-waveforms, samples, windows[:, :1].copy(), radius)[:, 0, 1]
        inverted = _inverted(np.nan_to_num(lags[:, 0, 1]), np.nan_to_num(troughs), library.station[channels])
        lags[..., 2] /= rate
        ratios = (
            amplitudes(block.history, channels, starts, waveforms.shape[1], lags[:, 0, 1].copy()) / library.scale[own]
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
                library.phase[own].tolist(),
                np.nan_to_num(lags[:, 0]).tolist(),
                ratios.tolist(),
                self._picks(found, own, lags),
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
        """A phase that lies outside the template, or has no clear peak, takes the lag of the whole trace."""
        library, rate = self._library, self._library.conditioning.sampling_rate

        def pick(phase: str, arrival: float, picked: bool, own: list[float], whole: list[float]) -> Pick:
            measured = not math.isnan(own[1])
            lag = _seconds((own if measured else whole)[2], rate)
            ncc = round(own[1], 4) if measured else None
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
    """Which traces clearly fit better upside down, with their station or alone. Their peaks are half a period off."""
    same = stations[:, None] == stations
    station_peaks, station_troughs = (same @ values / same.sum(axis=1) for values in (peaks, troughs))
    together = station_troughs > np.maximum(station_peaks + _TROUGH_MARGIN, _STATION_TROUGH)
    inverted: Bool = together | (troughs > np.maximum(peaks + _TROUGH_MARGIN, _TRACE_TROUGH))
    return inverted


def _seconds(value: float, rate: float) -> float:
    """To about a thousandth of a sample."""
    return 0.0 if math.isnan(value) else round(value, 3 + math.ceil(math.log10(rate))) + 0.0


def _digits(value: float) -> float:
    return float(f"{value:.4g}")
