"""This module conditions raw packets, and cuts windows from the result.

Templates, the learner's windows and the pages' waveforms are all cut here, so each has been filtered just as the search
filters its data.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

import numpy as np

from detector.core.config.schema import Config
from detector.core.datatypes.arrays import F32, I64
from detector.core.datatypes.packet import Packet
from detector.waveforms.conditioning.conditioner import Conditioner, StreamCounts, Stretch, fault_of


def conditioned(
    packets: Iterable[Packet],
    config: Config,
    channels: Collection[str],
    counts: Mapping[str, StreamCounts] | None = None,
) -> Iterator[tuple[str, Stretch]]:
    """Yield the stretches of filtered samples of these channels, each with the channel's id.

    Each channel's packets must come in time order. Gaps and dropped samples are counted in `counts`, if given.
    """
    conditioners: dict[str, Conditioner] = {}
    for packet in packets:
        if not fault_of(packet, config, channels):
            if (name := packet.channel) not in conditioners:
                conditioners[name] = Conditioner(config, counts[name] if counts else None)
            yield from ((name, stretch) for stretch in conditioners[name](packet))
    for name, condition in conditioners.items():
        yield from ((name, stretch) for stretch in condition.finish())


class Cuts:
    """This class holds windows of equal length, and fills the windows as packets are read. NaN marks missing data."""

    def __init__(self, names: Sequence[str], channels: I64, starts: I64, length: int) -> None:
        """Prepare one empty window of `length` samples for each entry of `channels` and `starts`.

        `channels` holds indices into `names`, or -1 for no channel. `starts` holds the grid index of each first sample.
        """
        self.samples: F32 = np.full((len(starts), length), np.nan, np.float32)
        order = np.lexsort((starts, channels))
        groups = np.split(order, np.searchsorted(channels[order], np.arange(len(names))))[1:]
        self._rows = {name: rows for name, rows in zip(names, groups, strict=True) if len(rows)}
        # For each channel, this holds the starts of the windows in ascending order.
        self.starts = {name: starts[rows] for name, rows in self._rows.items()}

    def fill(self, packets: Iterable[Packet], config: Config) -> None:
        """Condition the packets, and copy the samples into every window that overlaps the packets."""
        length = self.samples.shape[1]
        for name, (index, samples) in conditioned(packets, config, self._rows):
            reached = slice(*np.searchsorted(self.starts[name], [index - length + 1, index + len(samples)]))
            for row, start in zip(self._rows[name][reached], self.starts[name][reached], strict=True):
                shift = index - start
                shared = samples[max(0, -shift) : length - shift]
                self.samples[row, max(0, shift) :][: len(shared)] = shared


def cut_windows(packets: Iterable[Packet], config: Config, windows: Sequence[tuple[str, int]], length: int) -> F32:
    """Condition the packets, and return one row of `length` samples for each window, with NaN for missing data.

    A window is given as a channel id and the grid index of the first sample.
    """
    names, channels = np.unique([name for name, _ in windows], return_inverse=True)
    cuts = Cuts(names.tolist(), channels, np.array([start for _, start in windows], np.int64), length)
    cuts.fill(packets, config)
    return cuts.samples
