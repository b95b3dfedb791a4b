"""Which samples a hop needs."""

from dataclasses import dataclass

import numpy as np

from detector.core.config.schema import WINDOW_SAMPLES, Config
from detector.search.kernels.lanes import LANES
from detector.search.lags import lag_radius
from detector.templates.coding import code_kinds, code_lags
from detector.templates.library import Library

HISTORY_SAMPLES = 3104  # Ahead of a hop, for the noise before a detection and for the energy hint.
PAPER_LAG_SAMPLES = WINDOW_SAMPLES // 2  # In mode paper a match starts up to this far from its window's start.


@dataclass(frozen=True)
class Geometry:
    """Hop `h` covers every match whose earliest channel starts from `h * hop` up to `h * hop + span` on the grid."""

    hop: int
    span: int  # One hop, except in mode paper.
    length: int  # Of a template.
    most_offset: int
    lag_radius: int  # A detection is measured this many samples to either side.
    lead_hops: int  # Mode paper takes the window this many hops on, so that no match starts before its hop.
    code_kinds: int  # 2 if the tail codes are searched as well as the head codes.
    code_lag: int  # The most windows by which a template's codes are spread.
    moveout_hops: int  # The coherent pass takes a moveout as this many whole hops at most, and a remainder.
    segment: int  # The samples of a channel that it transforms for one hop.

    @classmethod
    def of(cls, config: Config, library: Library) -> "Geometry":
        hop, length, offsets = config.hop_samples, config.template_samples, library.offset
        lead_hops = -(-PAPER_LAG_SAMPLES // hop) if config.search.mode == "paper" else 0
        kinds = code_kinds(hop, length, int(np.diff(library.first_trace).max()))
        return cls(
            hop=hop,
            span=lead_hops * hop + PAPER_LAG_SAMPLES if lead_hops else hop,
            length=length,
            most_offset=int(offsets.max()),
            lag_radius=lag_radius(library.conditioning),
            lead_hops=lead_hops,
            code_kinds=kinds,
            code_lag=int(code_lags(offsets, hop).max()) + kinds - 1,
            moveout_hops=int(offsets.max()) // hop,
            segment=hop + int((offsets % hop).max()) + length - 1,
        )

    @property
    def reach(self) -> int:
        """A hop is searched once this many samples from its start are settled."""
        correlated = self.moveout_hops * self.hop + self.segment + self.span - self.hop + self.lag_radius
        return max(correlated, (self.lead_hops + self.code_lag) * self.hop + WINDOW_SAMPLES)

    def stretch(self, first_hop: int, hops: int) -> tuple[int, int]:
        """The first sample and the length of a block. Kernels may load its last LANES, but do not use them."""
        return first_hop * self.hop - HISTORY_SAMPLES, HISTORY_SAMPLES + (hops - 1) * self.hop + self.reach + LANES
