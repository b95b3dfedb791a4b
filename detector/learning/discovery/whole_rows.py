"""This module tells the whole rows of a growing index from damaged ones, by the hop with which each row begins.

Rows hold consecutive hops, except that they leap over a gap of more than `MOST_BLANK_ROWS` hops. So a row's hop less
the row's number, which is called its *shift* here, is constant over long runs of rows. Damaged rows break such a run.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import BinaryIO, NamedTuple

import numpy as np

MOST_BLANK_ROWS = 2**16  # A gap of up to so many hops gets rows without codes, which late data can fill.
CHUNK_BYTES = 2**21


class RowRun(NamedTuple):
    """A run is a range of rows that hold consecutive hops. A row's hop is the row's number plus `shift`."""

    first: int
    stop: int
    shift: int


@dataclass
class RowSurvey:
    """A survey says which hop's codes each row of a growing index holds, and which rows are damaged."""

    # These runs cover all rows up to the last whole one, and give damaged rows the hops that they should have.
    runs: list[RowRun]
    damaged: list[RowRun]  # These runs cover only the damaged rows.

    @property
    def count(self) -> int:
        return self.runs[-1].stop if self.runs else 0


def survey(file: BinaryIO, offset: int, row_bytes: int) -> RowSurvey:
    """Find the whole and the damaged rows from byte `offset` to the file's end, whatever its count of rows says."""
    by_shift = defaultdict[int, list[RowRun]](list)
    for run in _runs(file, offset, row_bytes):
        by_shift[run.shift].append(run)
    # A block that was written to the wrong place also holds a run, so where runs contradict, the most rows win.
    accepted: list[RowRun] = []
    for runs in sorted(by_shift.values(), key=lambda runs: sum(run.first - run.stop for run in runs)):
        ordered = sorted([*accepted, RowRun(runs[0].first, runs[-1].stop, runs[0].shift)])
        if all(
            one.stop <= later.first and later.shift - one.shift > MOST_BLANK_ROWS for one, later in pairwise(ordered)
        ):
            accepted = ordered
    result = RowSurvey([], [])
    for _, stop, shift in accepted:
        first = row = result.count
        for run in by_shift[shift]:
            if row < run.first:
                result.damaged.append(RowRun(row, run.first, shift))
            row = run.stop
        result.runs.append(RowRun(first, stop, shift))
    return result


def _runs(file: BinaryIO, offset: int, row_bytes: int) -> Iterator[RowRun]:
    """Yield the runs of at least two rows with consecutive hops.

    A run that crosses from one chunk of the file into the next comes in two parts, which share a row.
    """
    rows_in_chunk, row = CHUNK_BYTES // row_bytes + 2, 0
    while True:
        file.seek(offset + row * row_bytes)
        content = file.read(rows_in_chunk * row_bytes)
        hops = np.frombuffer(content, "<i8", len(content) // row_bytes * row_bytes // 8)[:: row_bytes // 8]
        if len(hops) < 2:
            return
        edges = np.flatnonzero(np.diff(np.diff(hops) == 1, prepend=False, append=False))
        for first, last in edges.reshape(-1, 2).tolist():
            yield RowRun(row + first, row + last + 1, int(hops[first]) - row - first)
        row += len(hops) - 1
