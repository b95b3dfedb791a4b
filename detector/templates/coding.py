"""This module computes the templates' 64-bit codes, and their usual Hamming distance from the data's codes.

A trace is one template's window on one channel. Each trace has three kinds of code: head, tail and aligned. The head
code is for the data window of the hop in which a match starts, and the tail code is for the next hop's. The aligned
code is for a data window that starts exactly with the trace.
"""

from dataclasses import dataclass

import numpy as np

from detector.core.compute.workers import Workers
from detector.core.config.schema import WINDOW_SAMPLES
from detector.core.datatypes.arrays import F32, I64, U16, U64, Bool
from detector.hashing.encoder import Encoder, pack
from detector.hashing.table import MOST_CHANNELS, CodeTable
from detector.templates.samples import TemplateSamples

# A match starts somewhere within a hop. That hop's data window holds the template's head, and the next hop's holds the
# tail. The aligned code is that of a data window which starts exactly where the trace does.
HEAD, TAIL, ALIGNED = range(3)
CODES_A_TRACE = 3
_VOTES = 3
_CHUNK_TRACES = 512


@dataclass(frozen=True)
class Calibration:
    """A calibration holds the mean (mu) and the standard deviation (sigma) of the Hamming distance, in bits.

    The distance is that between any template and any data window, averaged over the channels that the two share.
    """

    mean: float
    deviation: float


def code_lags(offsets: I64, hop_samples: int) -> I64:
    """Return each trace's moveout, given in samples by `offsets`, rounded to whole hops.

    A trace's code is compared with the data window that lies this many hops after the template's start.
    """
    return (offsets + hop_samples // 2) // hop_samples


def code_kinds(hop: int, length: int, traces: int) -> int:
    """Return 2 if a template's tail codes are searched as well as its head codes, and otherwise 1.

    The head code is for the data window of the hop in which a match starts, and the tail code is for the next hop's.
    Tail codes are used if a template of `length` samples can reach beyond its hop's data window, unless two codes
    for each of its windows (`traces`) would be over 1023 codes, the most whose summed distance fits 16 bits.
    """
    return 1 + int(hop + length > WINDOW_SAMPLES and 2 * traces <= MOST_CHANNELS)


def code_table(templates: I64, channels: I64, offsets: I64, codes: U64, hop: int, channel_count: int) -> CodeTable:
    """Return the traces' codes as a table that can be compared with the data's codes.

    `templates`, `channels` and `offsets` give each trace's template, channel and moveout in samples. `codes` has a row
    for each trace, with the head code alone or with the head code and the tail code.
    """
    kinds = codes.shape[1]
    lags = code_lags(offsets, hop)[:, None] + np.arange(kinds)
    return CodeTable(codes.ravel(), templates.repeat(kinds), channels.repeat(kinds), lags.ravel(), channel_count)


def template_codes(waveforms: F32 | TemplateSamples, offsets: I64, hop: int, encoder: Encoder, workers: Workers) -> U64:
    """Return the head, tail and aligned codes of each trace, with a row for each trace.

    The head code is for the data window of the hop in which a match starts, and the tail code is for the next hop's.
    The aligned code is for a window that starts exactly with the trace. The head and tail codes each come from the
    encoder's summed outputs for windows that start at several places within the hop. These windows hold zeros around
    the template, because whatever was recorded there has no say in the correlation either.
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
    """Return the mean and the standard deviation of the Hamming distance between the templates and the background.

    `codes`, `templates` and `channels` give each trace's aligned code, template and channel. `background` holds the
    data's codes by window and channel, and `live` says which of them had data.
    """
    table = CodeTable(codes, templates, channels, np.zeros_like(channels), live.shape[1])

    def moments(windows: slice, distances: U16) -> list[float]:
        shared = table.shared(live[windows])
        means = distances[shared > 0] / shared[shared > 0]
        return [len(means), means.sum(), np.square(means).sum()]

    count, total, squares = np.sum(table.scan(background, live, Workers(1), moments), axis=0)
    if count < 2:
        return Calibration(32.0, 4.0)  # These are the values for random codes on one channel.
    return Calibration(round(total / count, 4), round(max(0, squares / count - (total / count) ** 2) ** 0.5, 4))
