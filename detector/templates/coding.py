"""The templates' codes, and how far they usually lie from the data's."""

from dataclasses import dataclass

import numpy as np

from detector.core.compute.workers import Workers
from detector.core.config.schema import WINDOW_SAMPLES
from detector.core.datatypes.arrays import F32, I64, U16, U64, Bool
from detector.hashing.encoder import Encoder, pack
from detector.hashing.table import MOST_CHANNELS, CodeTable
from detector.templates.samples import TemplateSamples

# A match starts somewhere within a hop. That hop's window holds the template's head, and the next one its tail.
# The third code is that of a window which starts where the template does.
HEAD, TAIL, ALIGNED = range(3)
CODES_A_TRACE = 3
_VOTES = 3
_CHUNK_TRACES = 512


@dataclass(frozen=True)
class Calibration:
    """Of the Hamming distance between any template and any window, averaged over their channels."""

    mean: float
    deviation: float


def code_lags(offsets: I64, hop_samples: int) -> I64:
    """How many windows after its template's first channel a trace's code is looked for."""
    return (offsets + hop_samples // 2) // hop_samples


def code_kinds(hop: int, length: int, traces: int) -> int:
    """2 if the tail codes of templates of so many traces are searched as well as the head codes, and else 1."""
    return 1 + int(hop + length > WINDOW_SAMPLES and 2 * traces <= MOST_CHANNELS)


def code_table(templates: I64, channels: I64, offsets: I64, codes: U64, hop: int, channel_count: int) -> CodeTable:
    """Of traces with `codes[trace, kind]`: the head's alone, or the head's and the tail's."""
    kinds = codes.shape[1]
    lags = code_lags(offsets, hop)[:, None] + np.arange(kinds)
    return CodeTable(codes.ravel(), templates.repeat(kinds), channels.repeat(kinds), lags.ravel(), channel_count)


def template_codes(waveforms: F32 | TemplateSamples, offsets: I64, hop: int, encoder: Encoder, workers: Workers) -> U64:
    """[trace, kind]. Head and tail are each the vote of windows at several places within the hop.

    The windows hold silence around the template: whatever was recorded there has no say in the correlation either.
    """
    shifts = (2 * np.arange(_VOTES) + 1) * hop // (2 * _VOTES)
    firsts = (2 + code_lags(offsets, hop)[:, None]) * hop - offsets[:, None] + np.r_[-shifts, hop - shifts, 0]
    codes = np.empty((len(waveforms), CODES_A_TRACE), np.uint64)
    for first in range(0, len(waveforms), _CHUNK_TRACES):
        part = slice(first, first + _CHUNK_TRACES)
        padded = np.pad(waveforms[part], ((0, 0), (2 * hop, 2 * hop + WINDOW_SAMPLES - waveforms.shape[1])))
        windows = np.lib.stride_tricks.sliding_window_view(padded, WINDOW_SAMPLES, axis=1)
        outputs, live = encoder.outputs(windows[np.arange(len(padded))[:, None], firsts[part]], workers)
        codes[part] = pack(np.add.reduceat(outputs * live[..., None], [0, _VOTES, 2 * _VOTES], axis=1))
    return codes


def calibrate(codes: U64, templates: I64, channels: I64, background: U64, live: Bool) -> Calibration:
    """From the traces' aligned codes and the background's [window, channel]."""
    table = CodeTable(codes, templates, channels, np.zeros_like(channels), live.shape[1])

    def moments(windows: slice, distances: U16) -> list[float]:
        shared = table.shared(live[windows])
        means = distances[shared > 0] / shared[shared > 0]
        return [len(means), means.sum(), np.square(means).sum()]

    count, total, squares = np.sum(table.scan(background, live, Workers(1), moments), axis=0)
    if count < 2:
        return Calibration(32.0, 4.0)  # That of random codes on one channel.
    return Calibration(round(total / count, 4), round(max(0, squares / count - (total / count) ** 2) ** 0.5, 4))
