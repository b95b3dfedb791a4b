"""The energy hint of `search.shortlist`: does the network's short-term energy stand out from the recent past?"""

import numpy as np

from detector.core.compute.jit import kernel
from detector.core.datatypes.arrays import F32, F64, I64

FRAME_SAMPLES = 32
_PAST_FRAMES = 96
_DURATIONS = (1, 4, 16)  # In frames: from an impulsive arrival to a slowly emerging one.


@kernel("f8[:, ::1](f4[:, ::1], i8)", reorder=True)
def log_energies(history: F32, skipped: int) -> F64:
    """The logarithm of the energy of each [channel, frame] from sample `skipped` on; NaN for a gap or silence."""
    levels = np.empty((len(history), (history.shape[1] - skipped) // FRAME_SAMPLES))
    for channel in range(len(history)):
        samples = history[channel, skipped:]
        for frame in range(levels.shape[1]):
            energy = 0.0
            for n in range(FRAME_SAMPLES):
                energy += np.float64(samples[frame * FRAME_SAMPLES + n]) ** 2
            levels[channel, frame] = np.log(energy) if energy > 0 else np.nan
    return levels


@kernel("f8[::1](f8[:, ::1], i8[::1], i8[::1])")
def surges(levels: F64, firsts: I64, stops: I64) -> F64:
    """For each hop, the highest rise of `log_energies` from its first frame up to its stop, in robust deviations."""
    found, missing = np.zeros(len(firsts)), np.isnan(levels).sum(axis=0)
    for hop in range(len(firsts)):
        start, size = firsts[hop] - _PAST_FRAMES, _PAST_FRAMES + stops[hop] - firsts[hop]
        rise, live = np.zeros(size), np.zeros(size)
        # A channel's usual level is a constant, which only matters where channels come and go.
        steady = (missing[start : start + size] == 0).all()
        for channel in range(len(levels)):
            own = levels[channel, start : start + size]
            usual = 0.0 if steady else np.nanmedian(own)
            for frame in range(size):
                if own[frame] == own[frame]:
                    rise[frame] += own[frame] - usual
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
