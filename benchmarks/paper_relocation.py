"""This module relocates detections as the paper's section 4 does before counting events."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import scipy.fft

from detector.analysis.relocation.double_difference import relocate
from detector.analysis.relocation.links import Node, PairingBuilder
from detector.catalog.event import PHASES
from detector.catalog.events import read_catalog
from detector.catalog.stations import read_stations
from detector.core.config.file import override
from detector.core.config.schema import Config
from detector.core.datatypes.arrays import C64, F64, I64
from detector.core.datatypes.detection import Detection
from detector.core.datatypes.place import LocalProjection
from detector.core.datatypes.timebase import Grid
from detector.templates.arrivals import sensors_km, speeds_of
from detector.templates.cutter import Cutter
from detector.waveforms.files.archive import Archive

_BAND = [2e5, 1.2e6]
_SAMPLES, _LEAD_SAMPLES, _LAG_SAMPLES = 256, 64, 64  # A window lasts 25.6 microseconds around an arrival.
_NEIGHBOURS, _REACH_KM, _LEAST_CC = 300, 20e-6, 0.65
# A pair of events needs this many differential times. The paper gives no number, and 8 is usual for hypoDD.
_LEAST_LINKS = 8
# A record starts `_LEAD_SAMPLES` before the origin time, and is long enough for every arrival's window.
_RECORD_SAMPLES = 768


class Relocator:
    """A relocator locates detections by cross-correlation with the catalogued events near each detection's template."""

    def __init__(self, folder: Path, config: Config) -> None:
        config, events = override(config, {"band": _BAND}), read_catalog(folder / "catalog.csv")
        past, self._present = (Cutter(Archive([folder / f"{name}.mseed"]), config) for name in ("past", "present"))
        self._grid, self._speeds = Grid(config.sampling_rate), speeds_of(config.medium)
        self._nodes = [Node(event.id, event.time_ns, event.place, None, None) for event in events if event.place]
        self._numbers = {node.id: number for number, node in enumerate(self._nodes)}
        self.plane = LocalProjection(self._nodes[0].place)
        self._km = self.plane.km([node.place for node in self._nodes])
        self._sensors = sensors_km(past.channels, read_stations(folder / "stations.csv"), self.plane)
        seconds = np.linalg.norm(self._km[:, None] - self._sensors, axis=2)[..., None] / self._speeds
        # The axes are event, channel and phase.
        self._arrivals = np.rint(seconds * config.sampling_rate).astype(np.int64)
        self._spectra = self._transformed(past, [node.time_ns for node in self._nodes], np.arange(len(self._nodes)))

    def __call__(self, detections: Sequence[Detection]) -> F64:
        """Return each detection's east, north and down in km on `plane`, or NaN where relocation fails."""
        templates = np.array([self._numbers[found.template] for found in detections], np.int64)
        spectra = self._transformed(self._present, [found.time_ns for found in detections], templates)
        builder, linked = PairingBuilder("the detections", _LEAST_CC), {}
        for row, (found, template) in enumerate(zip(detections, templates, strict=True)):
            node = Node(found.id, found.time_ns, self._nodes[template].place, None, found.template)
            distances = np.linalg.norm(self._km - self._km[template], axis=1)
            near = np.argsort(distances)[: min(_NEIGHBOURS, int((distances <= _REACH_KM).sum()))]
            products = scipy.fft.irfft(spectra[row] * self._spectra[near].conj())
            products = np.concatenate([products[..., -_LAG_SAMPLES:], products[..., : _LAG_SAMPLES + 1]], axis=3)
            cc = products.max(axis=3)
            lags = products.argmax(axis=3) - _LAG_SAMPLES + self._arrivals[template] - self._arrivals[near]
            for other in np.flatnonzero((cc >= _LEAST_CC).sum(axis=(1, 2)) >= _LEAST_LINKS):
                times = [
                    (self._present.channels[c], PHASES[p], lags[other, c, p] / self._grid.rate, cc[other, c, p])
                    for c, p in np.argwhere(cc[other] >= _LEAST_CC)
                ]
                builder.link(node, self._nodes[near[other]], times)
                linked[row] = builder.number(node)
        km = np.full((len(detections), 3), np.nan)
        if linked:
            pairing = builder.build(timed=True)
            sensors = self._sensors[[self._present.channels.index(name) for name in pairing.channels]]
            solution = relocate(pairing, sensors, self._speeds)
            for row, number in linked.items():
                km[row] = np.nan if solution.reasons[number] else solution.km[number]
        return km

    def _transformed(self, cutter: Cutter, times_ns: list[int], places: I64) -> C64:
        """Return the spectra of normalised windows around the arrivals, with the axes event, channel, phase and bin.

        `places` gives, for each time, the number of the catalogued event whose travel times are used.
        """
        starts = np.array([self._grid.index(at) for at in times_ns], np.int64)[:, None].repeat(len(cutter.channels), 1)
        records = np.nan_to_num(cutter.cut_all(starts, _LEAD_SAMPLES, _RECORD_SAMPLES))
        every = np.lib.stride_tricks.sliding_window_view(records, _SAMPLES, axis=2)
        windows = every[
            np.arange(len(starts))[:, None, None], np.arange(starts.shape[1])[:, None], self._arrivals[places]
        ]
        windows /= np.linalg.norm(windows, axis=3, keepdims=True) + 1e-30
        return np.asarray(scipy.fft.rfft(windows, _SAMPLES + _LAG_SAMPLES))
