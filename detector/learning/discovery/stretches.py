"""This module holds the waveforms around candidate windows, and finds where in them an event begins."""

from collections.abc import Iterable
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from detector.core.config.schema import WINDOW_SAMPLES
from detector.core.datatypes.arrays import F32, I64
from detector.templates.cutter import Cutter
from detector.templates.triggers import FRAME_SAMPLES, energy_rises

# All positions count in samples from a window's first sample. An onset is looked for between these two.
FIRST_ONSET, LAST_ONSET = -256, 768
KEPT = range(-768, 2 * WINDOW_SAMPLES)  # These samples are kept for the correlation.
READ = range(-2 * WINDOW_SAMPLES - 256, KEPT.stop)  # These samples are read, to judge the energy before an onset too.
_PEAK = 1e4  # Each trace is stored as float16 with this peak.
_LEVEL_FRAMES = 16
_FAR_STEEPER = 2.0
_DECAY, _STILL_UP = np.log(1.2), np.log(2.0)


class CandidateCuts:
    """This class holds the waveforms around some data windows, one row for each window, and their energy over time."""

    def __init__(self, groups: Iterable[tuple[I64, F32]], samples: NDArray[np.float16]) -> None:
        """Measure the energy of the waveforms around each data window, and store the part that will be correlated.

        Each item of `groups` holds the row numbers of some windows, and their waveforms [row, channel, sample]. The
        waveforms begin well before their window (`READ`), so that the noise before an onset can be judged. `samples` is
        an empty array [row, channel, sample], into which the waveforms are stored without most of that noise (`KEPT`).
        """
        self._samples, self._scales = samples, np.empty((*samples.shape[:2], 1), np.float32)
        self._rises, self._levels = np.empty((2, len(samples), len(READ) // FRAME_SAMPLES), np.float32)
        for rows, cuts in groups:
            kept = cuts[..., KEPT.start - READ.start :]
            self._scales[rows] = np.fmax(np.fmax.reduce(abs(kept), axis=2, keepdims=True) / _PEAK, 1e-37)
            self._samples[rows] = kept / self._scales[rows]
            self._rises[rows], self._levels[rows] = energy_rises(cuts), _levels(cuts)

    @classmethod
    def spooled(cls, cutter: Cutter, firsts: I64, spool: BinaryIO) -> "CandidateCuts":
        """Cut the windows that start at the samples `firsts`, and keep their waveforms in the file `spool`.

        The archive is thus read once and in time order, although the pairs need the windows in any order.
        """
        shape = len(firsts), len(cutter.channels), len(KEPT)
        groups = cutter.cut(np.repeat(firsts[:, None], shape[1], axis=1), -READ.start, len(READ))
        return cls(groups, np.memmap(spool, np.float16, "w+", shape=shape))

    @classmethod
    def of(cls, cuts: F32) -> "CandidateCuts":
        """Hold `cuts[row, channel, sample]` in memory. They cover the samples `READ`, counted from a window's start."""
        return cls([(np.arange(len(cuts)), cuts)], np.empty((*cuts.shape[:2], len(KEPT)), np.float16))

    def samples(self, row: int, first: int, stop: int) -> F32:
        """Return a window's waveforms [channel, sample] from `first` up to `stop`, each channel scaled separately."""
        return self._samples[row, :, first - KEPT.start : stop - KEPT.start].astype(np.float32)

    def size(self, row: int, first: int, stop: int) -> float:
        """Return the mean decimal logarithm of the live channels' amplitudes, from sample `first` up to `stop`."""
        norms = np.linalg.norm(self.samples(row, first, stop), axis=1) * self._scales[row, :, 0].astype(np.float64)
        return float(np.log10(norms[norms > 0]).mean())

    def onset(self, row: int) -> tuple[float, int]:
        """Return the window's steepest rise of energy, and its position in samples from the window's start."""
        rises = self._rises[row, _frame(FIRST_ONSET) : _frame(LAST_ONSET)]
        return float(rises.max()), FIRST_ONSET + FRAME_SAMPLES * int(rises.argmax())

    def is_early(self, row: int, onset: int, length: int) -> bool:
        """Tell whether a far steeper rise follows within `length` samples, so that the event is a later window's."""
        rises = self._rises[row, _frame(onset) : _frame(onset + length)]
        return bool(rises.max() > _FAR_STEEPER * max(rises[0], 0))

    def is_coda(self, row: int, onset: int) -> bool:
        """Tell whether the energy falls at the onset, or is still up from a steeper rise within a window's length."""
        at, rises, levels = _frame(onset), self._rises[row], self._levels[row]

        def level(stop: int) -> float:
            return float(levels[stop - _LEVEL_FRAMES : stop].mean())

        earlier = at - WINDOW_SAMPLES // FRAME_SAMPLES
        earlier += int(rises[earlier : at - _LEVEL_FRAMES // 2].argmax())
        follows = rises[earlier] > rises[at - 2 : at + 3].max() and level(at) > level(earlier) + _STILL_UP
        return bool(follows or level(at) > level(at + _LEVEL_FRAMES) + _DECAY)


def _frame(position: int) -> int:
    """Return the number of the energy frame that holds this sample of a window."""
    return (position - READ.start) // FRAME_SAMPLES


def _levels(cuts: F32) -> F32:
    """Return for each [row, frame] the logarithm of the power over the usual power, averaged over live channels."""
    power = np.square(cuts.reshape(*cuts.shape[:2], -1, FRAME_SAMPLES), dtype=np.float64).mean(axis=3)
    live = power > 0
    logs = np.log(np.where(live, power, 1))
    logs -= logs.sum(axis=2, keepdims=True) / np.maximum(live.sum(axis=2, keepdims=True), 1)
    return np.asarray((logs * live).sum(axis=1) / np.maximum(live.sum(axis=1), 1), np.float32)
