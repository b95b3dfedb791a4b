"""A commented configuration to start from."""

import math
from typing import NamedTuple

import numpy as np

_DEVIATIONS = 10.0
_LOWEST_THRESHOLD, _HIGHEST_THRESHOLD = 0.22, 0.9


class Starter(NamedTuple):
    rate: float
    band: tuple[float, float]
    before: float
    samples: int
    channels: int
    why_band: str

    def text(self) -> str:
        length = self.samples / self.rate
        deviation = 1 / math.sqrt(2 * (self.band[1] - self.band[0]) * length * self.channels)  # Of white noise's ncc.
        threshold = min(max(_DEVIATIONS * deviation, _LOWEST_THRESHOLD), _HIGHEST_THRESHOLD)
        lines = [
            (f"sampling_rate: {plain(self.rate)}", "Hz; channels of other rates are resampled"),
            (f"band: [{plain(self.band[0])}, {plain(self.band[1])}]", f"Hz; {self.why_band}"),
            ("\ntemplate:", ""),
            (f"  before: {plain(self.before)}", "seconds ahead of the pick, or of the event's time if it has no picks"),
            (f"  length: {plain(length)}", f"seconds: {self.samples} samples, and the most is 1024"),
            ("\ndetection:", ""),
            (f"  threshold: {threshold:.2f}", "mean correlation; 'wavehash check' sets it beside the noise's"),
            ("  # mad_multiple: 10", "instead or as well: so many MADs of each template's correlation with noise"),
            (f"  min_separation: {plain(float(f'{length * 0.375:.2g}'))}", "seconds between two detections"),
            (f"  min_channels: {(self.channels + 1) // 2}", f"live channels, of {self.channels}"),
        ]
        return "".join(f"{key:30} # {note}\n" if note else f"{key}\n" for key, note in lines)


def plain(value: float) -> str:
    return np.format_float_positional(value, precision=12, fractional=False, trim="-")
