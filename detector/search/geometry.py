"""This module works out which samples the search of a hop needs."""

from dataclasses import dataclass

import numpy as np

from detector.core.config.schema import WINDOW_SAMPLES, Config
from detector.search.hash_only.extent import extent
from detector.search.kernels.lanes import LANES
from detector.search.lags import lag_radius
from detector.templates.coding import code_kinds, code_lags
from detector.templates.library import Library

# A block holds this many samples before its first hop, from which the noise before an event is measured.
HISTORY_SAMPLES = 3104


@dataclass(frozen=True)
class Geometry:
    """A geometry holds the lengths, in samples or hops, that say which data the search of one hop needs.

    Hop `h` covers every match whose earliest window starts from sample `h * hop` up to `h * hop + span` of the grid.
    """

    hop: int
    span: int  # The span equals `hop`, except in mode paper.
    length: int  # A template's window has this many samples.
    most_offset: int  # This is the longest moveout, in samples.
    lag_radius: int  # A detection is measured this many samples to either side.
    lead_hops: int  # The data window of a hop lies this many hops later. It is 0, except in mode paper.
    memory_hops: int  # A hop's result depends on the scores of this many earlier hops. The default is 0.
    # This is 2 if the codes of a template's tail are compared as well as those of its head, and otherwise 1.
    code_kinds: int
    code_lag: int  # A template's codes are spread over at most this many further data windows.
    moveout_hops: int  # The coherent pass takes a moveout as this many whole hops at most, and a remainder.
    segment: int  # The coherent pass transforms this many samples of a channel for one hop.

    @classmethod
    def of(cls, config: Config, library: Library) -> "Geometry":
        hop, length, offsets = config.hop_samples, config.template_samples, library.offset
        span, lead_hops, memory_hops = extent(config)
        kinds = code_kinds(hop, length, int(np.diff(library.first_trace).max()))
        return cls(
            hop=hop,
            span=span,
            length=length,
            most_offset=int(offsets.max()),
            lag_radius=lag_radius(library.conditioning),
            lead_hops=lead_hops,
            memory_hops=memory_hops,
            code_kinds=kinds,
            code_lag=int(code_lags(offsets, hop).max()) + kinds - 1,
            moveout_hops=int(offsets.max()) // hop,
            segment=hop + int((offsets % hop).max()) + length - 1,
        )

    @property
    def reach(self) -> int:
        """Return how many samples from a hop's start on must be complete before the hop can be searched."""
        correlated = self.moveout_hops * self.hop + self.segment + self.span - self.hop + self.lag_radius
        return max(correlated, (self.lead_hops + self.code_lag) * self.hop + WINDOW_SAMPLES)

    def stretch(self, first_hop: int, hops: int) -> tuple[int, int]:
        """Return the grid index of the first sample, and the number of samples, that a block of these hops needs.

        The last LANES samples are padding, which kernels may load but do not use.
        """
        return first_hop * self.hop - HISTORY_SAMPLES, HISTORY_SAMPLES + (hops - 1) * self.hop + self.reach + LANES
