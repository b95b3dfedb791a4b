"""These kernels measure a match's amplitudes, and its lags to a fraction of a sample by correlating short windows."""

import math

import numpy as np

from detector.core.compute.jit import kernel
from detector.core.datatypes.arrays import F32, F64, I64

_FRAME_SAMPLES, _NOISE_FRAMES = 128, 16
_QUIET_FRAME = 0.3  # This quantile of the frames' power stands for the noise, even if events lie among the frames.


@kernel("void(f4[::1], f4[::1], f8[::1])", reorder=True)
def _correlations(waveform: F32, samples: F32, out: F64) -> None:
    """Fill `out` with the correlation coefficient of `waveform` and `samples` at each lag, or NaN at a gap or silence.

    The running sums go outwards from the middle lag, so a gap spoils no lag that lies nearer to the middle.
    """
    size, middle = len(waveform), len(out) // 2
    centred = waveform - np.float32(waveform.mean())
    norm = math.sqrt((centred * centred).sum())
    core = samples[middle : middle + size].astype(np.float64)
    at_middle = core.sum(), (core * core).sum()
    for lag in range(len(out)):
        product, window = np.float32(0), samples[lag:]
        for n in range(size):
            product += centred[n] * window[n]
        out[lag] = product
    for step in (1, -1):
        total, square = at_middle
        for lag in range(middle + (step < 0) * step, len(out) if step > 0 else -1, step):
            if lag != middle:
                new = np.float64(samples[lag + size - 1 if step > 0 else lag])
                old = np.float64(samples[lag - 1 if step > 0 else lag + size])
                total, square = total + new - old, square + new * new - old * old
            energy = square - total * total / size
            out[lag] = out[lag] / (norm * math.sqrt(energy)) if energy > 1e-60 and norm > 0 else np.nan


@kernel("f4[:, ::1](f4[:, ::1], i8[::1], i8[::1], i8, i8)")
def around(samples: F32, channels: I64, starts: I64, length: int, radius: int) -> F32:
    """Cut a match's windows out of `samples`, and return an array with one row for each trace.

    Trace `n` has `length` samples of `channels[n]` from `starts[n]` on, and `radius` more samples on either side.
    """
    cuts = np.empty((len(channels), length + 2 * radius), np.float32)
    for trace in range(len(channels)):
        source = samples[channels[trace], starts[trace] - radius :]
        for n in range(cuts.shape[1]):
            cuts[trace, n] = source[n]
    return cuts


@kernel("f8[::1](f4[:, ::1], f4[:, ::1])")
def network_correlation(waveforms: F32, samples: F32) -> F64:
    """Return the traces' mean correlation coefficient at each lag by which `waveforms` fit into the longer `samples`.

    Both arrays have one row for each trace. Traces with a gap or silence are left out, and the result is zero if no
    trace remains.
    """
    total, live = np.zeros(samples.shape[1] - waveforms.shape[1] + 1), 0
    values = np.empty(len(total))
    for trace in range(len(waveforms)):
        _correlations(waveforms[trace], samples[trace], values)
        if not math.isnan(values.sum()):
            total += values
            live += 1
    return total / max(live, 1)


@kernel("f8[:, :, ::1](f4[:, ::1], f4[:, ::1], i8[:, :, ::1], i8)")
def best_lags(waveforms: F32, samples: F32, windows: I64, radius: int) -> F64:
    """Return the lag at which each window of each trace correlates best with the data, to a fraction of a sample.

    The result's axes are trace and window, and then three values: the ncc at lag zero, the highest ncc, and that peak's
    lag in samples. The values are NaN where nothing can be measured. `windows[trace, window]` is a first sample and a
    stop. `samples[trace]` begins `radius` samples before the match, and ends as far after the match.
    """
    found, values = np.full((len(waveforms), windows.shape[1], 3), np.nan), np.empty(2 * radius + 1)
    for trace in range(len(waveforms)):
        for window in range(windows.shape[1]):
            first, stop = windows[trace, window]
            if first == stop:
                continue
            _correlations(waveforms[trace, first:stop], samples[trace, first:], values)
            # A phase's window has few cycles, and noise easily favours a wrong cycle, so the peak must lie nearer.
            best, reach = radius, max(2, radius // 2) if window else radius
            for lag in range(radius - reach, radius + reach + 1):
                best = lag if values[lag] > values[best] else best
            if window and abs(best - radius) == reach:
                continue
            peak, shift = values[best], 0.0
            if 0 < best < 2 * radius and peak > 0 and values[best - 1] + values[best + 1] < 2 * peak:
                # Through three points of a narrow band's correlation, a cosine is unbiased and a parabola is not.
                turn = math.acos(max(-0.999, (values[best - 1] + values[best + 1]) / (2 * peak)))
                angle = math.atan((values[best + 1] - values[best - 1]) / (2 * peak * math.sin(turn)))
                most = math.acos(min(peak, 1.0))  # The peak cannot pass 1.
                angle = min(max(angle, -most), most)
                peak, shift = peak / math.cos(angle), angle / turn
            if peak == peak:
                found[trace, window] = min(values[radius], 1.0), min(peak, 1.0), best - radius + shift
    return found


@kernel("f8[::1](f4[:, ::1], i8[::1], i8[::1], i8, f8[::1])", reorder=True)
def amplitudes(history: F32, channels: I64, starts: I64, length: int, ncc: F64) -> F64:
    """Return the norm of each trace's signal, from the window's energy less the energy of the noise before the window.

    The projection on the template would be too low for any repeat that is not exact, and the plain norm too high for a
    weak repeat. The projection, which follows from `ncc`, still serves as the least value. The window of trace `n`
    starts at `history[channels[n], starts[n]]`.
    """
    norms, powers = np.zeros(len(channels)), np.empty(_NOISE_FRAMES)
    for trace in range(len(channels)):
        samples, known = history[channels[trace]], 0
        for frame in range(1, _NOISE_FRAMES + 1):
            before, power = samples[starts[trace] - frame * _FRAME_SAMPLES :], 0.0
            for n in range(_FRAME_SAMPLES):
                power += np.float64(before[n]) ** 2
            if power == power:
                powers[known] = power / _FRAME_SAMPLES
                known += 1
        noise = np.sort(powers[:known])[int(_QUIET_FRAME * known)] if known else 0.0
        match, total, square = samples[starts[trace] :], 0.0, 0.0
        for n in range(length):
            total += np.float64(match[n])
            square += np.float64(match[n]) ** 2
        energy = square - total * total / length
        least = ncc[trace] ** 2 * energy if ncc[trace] > 0 else 0.0
        norms[trace] = math.sqrt(max(energy - noise * length, least, 0.0))
    return norms
