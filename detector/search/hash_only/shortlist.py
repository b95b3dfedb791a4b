"""This module implements `search.shortlist`: the hash passes only each hop's nearest templates, which can lose events.

The list grows in a hop where the network's short-term energy stands out from the recent past.
"""

import numpy as np

from detector.core.compute.jit import kernel
from detector.core.compute.workers import Workers
from detector.core.config.schema import Config
from detector.core.datatypes.arrays import F32, F64, I64, U64, Bool
from detector.core.io.errors import counted
from detector.hashing.encoder import Encoder
from detector.search.block import Block
from detector.search.cascade import Cascade
from detector.search.geometry import HISTORY_SAMPLES, Geometry
from detector.search.hash_only.screen import Screen
from detector.search.kernels.pairs import hop_bits
from detector.search.kernels.spectra import DataSpectra
from detector.search.plan import HashPlan
from detector.search.stage import StreamCodes
from detector.templates.library import Library

_BISECTIONS = 12


_FRAME_SAMPLES = 32
_PAST_FRAMES = 96
_DURATIONS = (1, 4, 16)  # These durations, in frames, range from an impulsive arrival to a slowly emerging one.


_SURGE_DEVIATIONS = 5.0  # A rise of the energy by this many robust deviations lengthens the list.
_SURGE_SHARE, _SURGE_LEAST_TEMPLATES = 0.25, 1024  # The long list has this share of the library, or this many at least.


class ShortlistSearch(Cascade):
    """This stage is a cascade in which the hash passes only the `search.shortlist` nearest templates of each hop."""

    def __init__(
        self, config: Config, library: Library, geometry: Geometry, workers: Workers, encoder: Encoder
    ) -> None:
        self._shortlist = config.search.shortlist or 0
        passed = counted(self._shortlist, "template")
        why = f"search.shortlist: the hash passes {passed} in each hop, which can lose events"
        super().__init__(config, library, geometry, workers, encoder, HashPlan(why, prunes_all=True))
        self._screen = Screen(library, geometry.code_kinds, workers)
        self._longlist = max(int(_SURGE_SHARE * len(library.ids)), _SURGE_LEAST_TEMPLATES, 2 * self._shortlist)

    def _chosen(self, block: Block, codes: StreamCodes) -> U64:
        """Return for each template an integer whose bit `h` is set if the template is on the shortlist of hop `h`.

        A hop in which the network's energy rises has a longer shortlist.
        """
        encoded = codes.of(block, self._geometry.code_lag)
        with block.timing("energy"):
            sizes = np.where(self._surges(block) >= _SURGE_DEVIATIONS, self._longlist, self._shortlist)
        with block.timing("hamming"):
            chosen = self._screen.score(*encoded, lambda first_hop, scores: shortlisted(scores, sizes[first_hop:]))
            return hop_bits(np.concatenate(chosen))

    def _peaks(self, data: DataSpectra, pairs: U64) -> tuple[I64, U64]:
        """Run the coherent pass for the shortlists, and then for all other templates in the hops that have a peak.

        Where a template of the shortlist comes close there is an event, and another template may fit the event better.
        """
        peaks = self._coherent.peaks(data, pairs)
        if not len(peaks):
            return peaks, pairs
        events = np.bitwise_or.reduce(np.uint64(1) << (peaks[:, 1] // self._geometry.hop).astype(np.uint64))
        return np.concatenate([peaks, self._coherent.peaks(data, events & ~pairs)]), pairs | events

    def _surges(self, block: Block) -> F64:
        """Return for each hop how far the network's energy rises above the recent past, in robust deviations.

        The energy is measured in short frames at fixed times, and each hop has a past of fixed length, so the result
        does not depend on where the block begins.
        """
        geometry = self._geometry
        skipped = (HISTORY_SAMPLES - block.first_hop * geometry.hop) % _FRAME_SAMPLES
        starts = HISTORY_SAMPLES - skipped + np.arange(block.hops) * geometry.hop
        stops = starts + geometry.hop + geometry.most_offset + geometry.length - 1
        return _highest_rises(_log_energies(block.history, skipped), starts // _FRAME_SAMPLES, stops // _FRAME_SAMPLES)


@kernel("i8(f4[::1], f8)")
def _count_below(scores: F32, level: float) -> int:
    count = 0
    for n in range(len(scores)):
        count += scores[n] < np.float32(level)
    return count


@kernel("b1[:, ::1](f4[:, ::1], i8[::1])")
def shortlisted(scores: F32, sizes: I64) -> Bool:
    """Return flags by hop and template that mark the `sizes[hop]` lowest of each hop's `scores`.

    An infinite score means that the hash cannot judge the template, which is then marked too. Counting is vectorised
    and a partition is not, so the cut-off is found by bisection. Near ties all pass.
    """
    chosen = np.empty(scores.shape, np.bool_)
    for hop in range(len(scores)):
        row, low, high = scores[hop], -4.0, 4.0
        wanted = min(sizes[hop], _count_below(row, np.inf))
        while _count_below(row, low) > wanted:
            low *= 2
        while _count_below(row, high) < wanted:
            high *= 2
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = (middle, high) if _count_below(row, middle) < wanted else (low, middle)
        for template in range(len(row)):
            chosen[hop, template] = (row[template] < np.float32(high)) | (row[template] == np.inf)
    return chosen


@kernel("f8[:, ::1](f4[:, ::1], i8)", reorder=True)
def _log_energies(history: F32, skipped: int) -> F64:
    """Return the logarithm of the energy in each channel and frame, from sample `skipped` on.

    A frame with a gap or with silence gets NaN.
    """
    levels = np.empty((len(history), (history.shape[1] - skipped) // _FRAME_SAMPLES))
    for channel in range(len(history)):
        samples = history[channel, skipped:]
        for frame in range(levels.shape[1]):
            energy = 0.0
            for n in range(_FRAME_SAMPLES):
                energy += np.float64(samples[frame * _FRAME_SAMPLES + n]) ** 2
            levels[channel, frame] = np.log(energy) if energy > 0 else np.nan
    return levels


@kernel("f8[::1](f8[:, ::1], i8[::1], i8[::1])")
def _highest_rises(levels: F64, firsts: I64, stops: I64) -> F64:
    """Return for each hop the highest rise of the channels' mean log energy above the usual, in robust deviations.

    The axes of `levels` are channel and frame. A hop has the frames from `firsts[hop]` up to `stops[hop]`.
    """
    found, missing = np.zeros(len(firsts)), np.isnan(levels).sum(axis=0)
    for hop in range(len(firsts)):
        start, size = firsts[hop] - _PAST_FRAMES, _PAST_FRAMES + stops[hop] - firsts[hop]
        rise, live = np.zeros(size), np.zeros(size)
        # A channel's usual level is a constant, which only matters where channels come and go.
        steady = (missing[start : start + size] == 0).all()
        for channel in range(len(levels)):
            row = levels[channel, start : start + size]
            usual = 0.0 if steady else np.nanmedian(row)
            for frame in range(size):
                if row[frame] == row[frame]:
                    rise[frame] += row[frame] - usual
                    live[frame] += 1
        summed = np.concatenate((np.zeros(1), np.cumsum(rise / live.clip(1, None))))
        for duration in _DURATIONS:
            smooth = summed[duration:] - summed[:-duration]
            # The spread is taken from the quiet side, which events do not widen.
            ordered = np.sort(smooth)
            quiet, middle = ordered[int(0.16 * len(smooth))], ordered[len(smooth) // 2]
            highest = smooth[min(_PAST_FRAMES, len(smooth) - 1) :].max()
            found[hop] = max(found[hop], (highest - middle) / max(middle - quiet, 1e-9))
    return found
