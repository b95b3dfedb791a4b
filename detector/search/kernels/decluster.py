"""Which matches have no higher rival."""

import numpy as np

from detector.core.compute.jit import kernel
from detector.core.datatypes.arrays import F64, I64, Bool


@kernel("b1[::1](i8[::1], f8[::1], i8[::1], i8, f8[:, ::1], f8)")
def unbeaten_matches(
    time_ns: I64, merit: F64, template: I64, separation_ns: int, points: F64, independent_km: float
) -> Bool:
    """Of matches in time order. Each looks outwards for a higher rival, and most meet one after a few steps.

    `points` is [template, coordinate], or empty if all templates are rivals.
    """
    unbeaten = np.ones(len(merit), np.bool_)
    for n in range(len(merit)):
        step, within = 1, True
        while within and unbeaten[n]:
            within = False
            for other in (n - step, n + step):
                if 0 <= other < len(merit) and abs(time_ns[other] - time_ns[n]) <= separation_ns:
                    within = True
                    if merit[other] > merit[n] or (merit[other] == merit[n] and other < n):
                        squares = 0.0
                        for axis in range(points.shape[1] if len(points) else 0):
                            apart = points[template[n], axis] - points[template[other], axis]
                            squares += apart * apart if apart == apart else 0.0
                        unbeaten[n] &= squares > independent_km * independent_km
            step += 1
    return unbeaten
