"""Each hop's nearest templates."""

import numpy as np

from detector.core.compute.jit import kernel
from detector.core.datatypes.arrays import F32, I64, Bool

_BISECTIONS = 12


@kernel("i8(f4[::1], f8)")
def _count_below(scores: F32, level: float) -> int:
    count = 0
    for n in range(len(scores)):
        count += scores[n] < np.float32(level)
    return count


@kernel("b1[:, ::1](f4[:, ::1], i8[::1])")
def shortlisted(scores: F32, sizes: I64) -> Bool:
    """[hop, template]: each hop's so many lowest scores, and the templates on which the hash has no opinion.

    Counting is vectorised and a partition is not, so the level is found by bisection. Near ties all pass.
    """
    chosen = np.empty(scores.shape, np.bool_)
    for hop in range(len(scores)):
        row, low, high = scores[hop], -4.0, 4.0
        wanted = min(sizes[hop], _count_below(row, np.inf))
        while _count_below(row, low) > wanted:
            low *= 2
        while _count_below(row, high) < wanted:
            high *= 2
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = (middle, high) if _count_below(row, middle) < wanted else (low, middle)
        for template in range(len(row)):
            chosen[hop, template] = (row[template] < np.float32(high)) | (row[template] == np.inf)
    return chosen
