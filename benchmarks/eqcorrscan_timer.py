"""This script times EQcorrscan's FFTW correlator. It runs in EQcorrscan's environment, and does not import wavehash.

The first argument is an .npz file with `templates` (template, channel, sample) and `data` (channel, sample). The others
are the number of threads, the numbers of hops and of templates in the whole job, and the seconds that the whole job may
take.
"""

import json
import sys
import time

import numpy as np
from eqcorrscan.utils.correlate import fftw_multi_normxcorr

HOP = 512


def cpu_seconds(templates: np.ndarray, data: np.ndarray, threads: int, fft_len: int, batch: int) -> float:
    """Return the CPU time of the correlator's calls alone, without reading, filtering or peak finding."""
    names, total = [str(channel) for channel in range(len(data))], 0.0
    for first in range(0, len(templates), batch):
        some = templates[first : first + batch]
        arrays = dict(zip(names, some.swapaxes(0, 1), strict=True)), dict(zip(names, data, strict=True))
        pads = {name: [0] * len(some) for name in names}
        began = time.process_time()
        sums, _ = fftw_multi_normxcorr(*arrays, pads, names, cores_inner=1, cores_outer=threads, fft_len=fft_len)
        total += time.process_time() - began
        at = int(sums[0].argmax())
        direct = sum(np.corrcoef(t, x[at : at + len(t)])[0, 1] for t, x in zip(some[0], data, strict=True))
        if abs(sums[0, at] - direct) > 0.01:
            raise SystemExit(f"EQcorrscan gives {sums[0, at]} where the correlations sum to {direct}")
    return total


def main() -> None:
    arrays, (threads, all_hops, all_templates, allowed) = np.load(sys.argv[1]), map(int, sys.argv[2:])
    templates, data = arrays["templates"], arrays["data"]

    def microseconds(count: int, hops: int, fft_len: int, batch: int) -> float:
        samples = data[:, : hops * HOP + templates.shape[2] - 1]
        return 1e6 * cpu_seconds(templates[:count], samples, threads, fft_len, batch) / (count * hops)

    fft_len = min((2**power for power in range(11, 17)), key=lambda size: microseconds(32, 248, size, 32))
    batch = min((8, 16, 32, 64, 128), key=lambda size: microseconds(128, 124, fft_len, size))
    slices = [(n, hops, microseconds(n, hops, fft_len, batch)) for n, hops in ((128, 250), (256, 250), (128, 1000))]
    best = min(rate for *_, rate in slices)
    whole = best * all_hops * all_templates < 1e6 * allowed and all_templates <= len(templates)
    if whole := whole and all_hops * HOP <= data.shape[1]:
        slices.append((all_templates, all_hops, microseconds(all_templates, all_hops, fft_len, batch)))
    print(json.dumps({"fft_len": fft_len, "batch": batch, "slices": slices, "whole": whole}))


if __name__ == "__main__":
    main()
