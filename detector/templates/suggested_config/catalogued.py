"""This module suggests the band, the windows and the detection rules that suit a catalogue's events."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from detector.catalog.event import Event
from detector.catalog.station_names import matched_to
from detector.catalog.stations import Stations
from detector.core.config.file import override
from detector.core.config.schema import WINDOW_SAMPLES, Config
from detector.core.config.starter import Key, length_key, rounded, white_noise_threshold
from detector.core.datatypes.arrays import F32, F64, I64
from detector.core.datatypes.timebase import format_time, to_ns
from detector.core.io.errors import InputError, some
from detector.templates.arrivals import arrivals_of
from detector.templates.cutter import Cutter
from detector.templates.rules import count_keys, independence_keys, separation_key
from detector.templates.suggested_config import medium as media
from detector.templates.suggested_config.band import Band, band_of_events, is_whole, provisional_config
from detector.templates.suggested_config.phases import (
    WHOLE_EVENT_SAMPLES,
    Span,
    phase_samples,
    phases_for,
    recorded_span,
    shortest_samples,
    signal_span,
    usual_lag,
)
from detector.templates.windows import WindowPlacer, Windows
from detector.waveforms.files.archive import Archive

log = logging.getLogger(__name__)

_MOST_EVENTS, _MOST_WINDOWS = 64, 4096  # The waveforms of at most this many events and windows are looked at.
_MOST_PLACED = 256  # The windows of at most this many events are counted.
_SPECTRUM_SAMPLES, _FEWEST_SAMPLES = 512, 16
_MADS, _LEAST_NCC = 9, 0.2
_MODEL_ERROR = 0.05  # A predicted travel time is taken to be wrong by this share.
_MIN_SNR, _MANY_WEAK, _ENOUGH_WINDOWS = 2, 0.5, 6
# The separation is this share of a window that holds a whole event, because the window's start carries the match.
SEPARATION_SHARE = 0.375


class CatalogSample:
    """This class suggests settings from a sample of the catalogue's events that the data covers.

    The sample is spread over the catalogue in time order. InputError is raised if the data covers no event.
    """

    def __init__(self, archive: Archive, events: Sequence[Event], name: str, stations: Stations | None) -> None:
        self._archive, self._name = archive, name
        events = sorted(matched_to(events, archive.channels, name), key=lambda event: event.time_ns)
        reach_ns = to_ns(WINDOW_SAMPLES / min(rate for _, rate in archive.rates))
        firsts = [min(event.picks_ns.values(), default=event.time_ns) for event in events]
        if not (held := [e for e, holds in zip(events, archive.holds(firsts, reach_ns), strict=True) if holds]):
            span = f"{format_time(events[0].time_ns)} to {format_time(events[-1].time_ns)}"
            raise InputError(f"{name}: the data covers none of its events ({span}); it spans {archive.describe_span()}")
        self._events = held[:: math.ceil(len(held) / _MOST_PLACED)]
        located = any(event.place for event in self._events)
        if stations and not located:
            log.warning("%s: is of no use, because no event has a location; build without it", stations.name)
        if not stations and located and not any(event.picks_ns for event in self._events):
            log.warning("%s: has origins and no picks; with --stations, windows are cut at predicted arrivals", name)
        self._stations, self._medium = stations if located else None, list[Key]()
        self._channels = archive.channels
        if self._stations:
            self._km = media.distances_km(self._events, self._channels, self._stations)
            self._medium = media.medium_of_picks(self._events, self._channels, self._km)
            # The lookups so far have warned of stations that the file lacks or spells otherwise. Keeping the places
            # under the data's names avoids a second warning about the spelling.
            places = {name: place for name in self._channels if (place := self._stations.of(name))}
            self._stations = replace(self._stations, places=places)

    def band(self, rate: float) -> Band | None:
        """Return the band in which the events stand highest above the noise, or None if they do not stand out.

        The signal is taken from the usually loudest stretch after the first arrival, so the arrival need not be exact.
        """
        config = provisional_config(rate)
        cutter = Cutter(self._archive, config)
        first = {"P": "".join({name[-1] for name in cutter.channels if name[-1].isalnum()})}
        predicted = self._stations and first["P"] and not any(event.picks_ns for event in self._events)
        windows = self._windows(cutter, config, first if predicted else None, self._medium or media.guessed_medium())
        size = _SPECTRUM_SAMPLES
        cuts, channel = _cut(cutter, windows, size + size // 8, 5 * size)
        parts = np.stack([cuts[:, at : at + size] for at in range(size, 4 * size + 1, size // 2)], axis=1)
        # Loudness is measured on the differences of the samples, since the longest periods are mostly noise.
        loudest = np.nan_to_num(np.square(np.diff(parts), dtype=np.float64).sum(axis=2))
        with np.errstate(invalid="ignore"):
            usual = np.nan_to_num(loudest / loudest.sum(axis=1, keepdims=True)).sum(axis=0).argmax()
        return band_of_events(parts[:, usual], cuts[:, :size], channel, rate)

    def keys(self, rate: float, band: tuple[float, float], *, continuous: bool) -> list[Key]:
        """Return the suggested keys of the sections `template`, `detection` and `medium`.

        Only `continuous` data gives the templates a noise level, so only such data gets a threshold in MADs.
        """
        config = override(provisional_config(rate), {"band": band})
        cutter, period, shortest = Cutter(self._archive, config), round(rate / band[0]), shortest_samples(band, rate)
        medium = self._medium
        if self._stations and not medium:
            step = math.ceil(len(self._events) / _MOST_EVENTS)
            km = self._km[::step, np.isin(self._channels, cutter.channels)]
            medium = media.medium_of_onsets(self._events[::step], cutter, km, rate, period)
        arrivals = list(arrivals_of(self._events, cutter.channels, self._stations, media.as_medium(medium)))
        seconds, picked = np.array([each.seconds for each in arrivals]), np.array([each.picked for each in arrivals])
        lag = usual_lag(seconds) * rate
        phases = phases_for(cutter.channels, seconds, apart=lag >= shortest / 2)
        windows = self._windows(cutter, config, phases, medium)
        if not (placed := [row for row, each in enumerate(windows) if len(each.channel)]):
            raise InputError(f"{self._name}: its picks are on none of the data's channels ({some(cutter.channels)})")
        events, windows = [self._events[row] for row in placed], [windows[row] for row in placed]
        lead = period
        if phases and not picked.any():
            lead = min(lead + round(_MODEL_ERROR * float(np.nanmedian(seconds)) * rate), 2 * shortest // 3)
        cuts = _cut(cutter, windows, WINDOW_SAMPLES, 4 * WINDOW_SAMPLES)[0]
        if both := len(phases or ()) == 2:
            span, why = Span(-lead, phase_samples(lag, shortest)), "about the time from P to S"
        else:
            span = signal_span(cuts, WINDOW_SAMPLES, period, shortest) or Span(0, WHOLE_EVENT_SAMPLES)
            if phases or any(event.picks_ns for event in events):
                span = Span(0, span.size + max(0, span.first))
            span, why = Span(span.first - lead, span.size + lead), "to hold a whole event"
        held = recorded_span(cuts, WINDOW_SAMPLES)
        margin = held.size // 16  # The margin allows for the rounding of `before` and of the length.
        first = max(span.first, held.first + margin)
        size = min(span.size, held.first + held.size - margin - first)
        before, samples = rounded(-first / rate), min(max(int(rounded(size)), _FEWEST_SAMPLES), WINDOW_SAMPLES)
        length, ahead = samples / rate, "the arrival" if phases else "the pick, or of the event's time if it has none"
        keys = [Key("template.before", before, f"seconds ahead of {ahead}"), length_key(samples, rate, why)]
        if phases:
            keys.append(Key("template.phases", phases, "the components that get a window at each phase"))
        measured, counted, snrs = _measured(cutter, config, events, windows, round(before * rate), samples)
        if not counted:
            raise InputError(f"{self._name}: the data covers no whole window of its events")
        independence = independence_keys(events, windows, cutter.channels)
        strong = [each.only(~(snr < _MIN_SNR)) for each, snr in zip(counted, snrs, strict=True)]
        usual, usual_strong = (float(np.median([len(each.channel) for each in some])) for some in (counted, strong))
        if self._stations and _ENOUGH_WINDOWS <= usual_strong < _MANY_WEAK * usual:
            keys.append(Key("template.min_snr", _MIN_SNR, "most windows hold only noise, and this leaves them out"))
            counted = [each for each in strong if len(each.channel)]
            independence = independence_keys(measured, strong, cutter.channels)
        if continuous:
            keys.append(
                Key(
                    "detection.mad_multiple",
                    _MADS,
                    "the threshold, in multiples of each template's median correlation with noise (MAD)",
                )
            )
            keys.append(Key("detection.threshold", _LEAST_NCC, "a detection must also reach this mean correlation"))
        else:
            keys.append(white_noise_threshold(band, length, round(usual)))
        whole = Key(
            "detection.min_separation", rounded(SEPARATION_SHARE * length), "the least seconds between two detections"
        )
        separation = separation_key(events, windows, rate, length) if both else whole
        return [*keys, separation, *count_keys(counted, cutter.channels), *independence, *medium]

    def _windows(
        self, cutter: Cutter, config: Config, phases: dict[str, str] | None, medium: list[Key]
    ) -> list[Windows]:
        """Return each event's windows for these phases, each starting exactly at its arrival."""
        placer = WindowPlacer(cutter.channels, override(config, {"template.phases": phases}))
        arrivals = arrivals_of(self._events, cutter.channels, self._stations, media.as_medium(medium))
        return [placer.windows(event, times) for event, times in zip(self._events, arrivals, strict=True)]


def _step(windows: Sequence[Windows]) -> int:
    """Return the n for which using only every n-th event keeps the number of waveforms to read within bounds."""
    return math.ceil(max(len(windows) / _MOST_EVENTS, sum(len(placed.channel) for placed in windows) / _MOST_WINDOWS))


def _cut(cutter: Cutter, windows: Sequence[Windows], lead: int, length: int) -> tuple[F32, I64]:
    """Cut the windows of a sample of the events, and return a row of samples and the channel for each window."""
    rows = [(placed.channel, placed.start) for placed in windows[:: _step(windows)]]
    cuts = dict(cutter.cut_rows(rows, lead, length))
    return np.concatenate([cuts[row] for row in range(len(rows))]), np.concatenate([channel for channel, _ in rows])


def _measured(
    cutter: Cutter, config: Config, events: Sequence[Event], windows: Sequence[Windows], lead: int, length: int
) -> tuple[list[Event], list[Windows], list[F64]]:
    """Return a sample of the events, their windows that the data covers, and each window's signal-to-noise ratio.

    The ratio is the window's RMS over that of the noise before the event.
    """
    step, placer = (
        _step(windows),
        WindowPlacer(cutter.channels, override(config, {"template.length": length / config.sampling_rate})),
    )
    events, windows = events[::step], windows[::step]
    rows = [
        (
            np.tile(placed.channel, 2),
            np.append(placed.start - lead, [placer.noise_start(e, placed) - max(lead, 0)] * len(placed.start)),
        )
        for e, placed in zip(events, windows, strict=True)
    ]
    measured, covered, snrs = [], [], []
    for row, cut in cutter.cut_rows(rows, 0, length):
        if (whole := is_whole(cut[: len(cut) // 2])).any():
            signal, noise = np.split(np.square(cut, dtype=np.float64).sum(axis=1), 2)
            measured.append(events[row])
            covered.append(windows[row].only(whole))
            snrs.append(np.sqrt(signal / np.where(noise > 0, noise, np.nan))[whole])
    return measured, covered, snrs
