"""A replay cut into stretches of time that can be searched apart."""

from itertools import pairwise

from detector.core.datatypes.timebase import Grid
from detector.search.replay.replay import Shard
from detector.waveforms.files.piece import Piece, held_spans

_USUAL_SHARDS = 64  # It does not depend on the workers, so that a replay can be resumed with more or fewer.
_LEAST_MARGINS = 8  # In a shard's length. Each reads one margin more on either side.
_MOST_SAMPLES = 2**25


def divide(whole: Shard, sampling_rate: float) -> list[Shard]:
    """Shards that adjoin, with borders only where there is data."""
    runs = held_spans(whole.pieces).within(whole.start_ns, whole.end_ns)
    most_ns = Grid(sampling_rate).time_ns(_MOST_SAMPLES)
    length_ns = max(_LEAST_MARGINS * whole.margin_ns, min(runs.total_ns // _USUAL_SHARDS, most_ns))
    borders, due_ns = list[int](), length_ns
    for start, end in runs:
        borders += range(start + due_ns, end, length_ns)
        due_ns = (due_ns - (end - start)) % length_ns

    shards, waiting, near = [], whole.pieces[::-1], list[Piece]()
    for start, end in pairwise([whole.start_ns, *borders, whole.end_ns]):
        while waiting and waiting[-1].start_ns < end + whole.margin_ns:
            near.append(waiting.pop())
        near = [piece for piece in near if piece.end_ns > start - whole.margin_ns]
        shards.append(Shard(start, end, whole.margin_ns, near.copy()))
    return shards
