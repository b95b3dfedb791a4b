"""Places for windows of noise that depend only on when there is data, and not on how it is cut into files."""

from collections.abc import Sequence

_STEP, _PARTS = 1597, 987  # The finest step in samples is their ratio, which keeps in step with no usual period.


def lattice(spans: Sequence[tuple[int, int]], count: int) -> list[int]:
    """Up to so many points in the (first, last) spans. Any first few are spread evenly.

    The spans have no say in which of two points comes first, so wider ones only add points between the others.
    """
    spans = [(first, last) for first, last in spans if first <= last]
    total = sum(last - first for first, last in spans) * _PARTS // _STEP
    stride = 1 << max(0, (total // (4 * count)).bit_length() - 1)
    numbers = [
        number
        for first, last in spans
        for number in range(-(-first * _PARTS // (_STEP * stride)) * stride, last * _PARTS // _STEP + 1, stride)
    ]
    return [number * _STEP // _PARTS for number in sorted(numbers, key=_rank)[:count]]


def _rank(number: int) -> tuple[int, int]:
    """Coarse lattices come before fine ones, and within each the golden ratio spreads the points."""
    coarseness = number & -number or 2**64
    return -coarseness, number // coarseness // 2 * 0x9E3779B97F4A7C15 % 2**64
