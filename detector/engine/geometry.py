"""Which samples a hop needs."""

from dataclasses import dataclass

from detector.config import WINDOW_SAMPLES, Config
from detector.library.library import Library, code_lags


@dataclass(frozen=True)
class Geometry:
    """Hop `h` covers every match whose earliest channel starts from `h * hop` up to `(h + 1) * hop` on the grid."""

    hop: int
    length: int  # Of a template.
    most_offset: int
    code_lag: int  # The most windows by which a template's codes are spread.
    coarse_lag: int  # The coarse pass takes a moveout as this many whole hops at most, and a remainder.
    coarse_span: int  # The samples of a channel that it transforms for one hop.

    @classmethod
    def of(cls, config: Config, library: Library) -> "Geometry":
        hop, length, offsets = config.hop_samples, config.template_samples, library.offset
        return cls(
            hop=hop,
            length=length,
            most_offset=int(offsets.max()),
            code_lag=int(code_lags(offsets, hop).max()),
            coarse_lag=int(offsets.max()) // hop,
            coarse_span=hop + int((offsets % hop).max()) + length - 1,
        )

    @property
    def reach(self) -> int:
        """A hop is searched once this many samples from its start are settled."""
        return max(self.coarse_lag * self.hop + self.coarse_span, self.code_lag * self.hop + WINDOW_SAMPLES)
