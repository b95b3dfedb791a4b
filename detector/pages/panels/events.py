"""This module holds detections as arrays for the panels, and groups the detections by template or by family."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from detector.analysis.repeats.families import MOST_BITS, families
from detector.core.compute.workers import Workers
from detector.core.datatypes.arrays import F64, I64, Bool
from detector.templates.library import Library

_LEAST_SHARED_WINDOWS = 3


@dataclass(frozen=True, eq=False)
class Events:
    """This table holds the template, time, ncc and magnitude of each detection, as one array for each column."""

    names: list[str]  # These are the templates' ids.
    template: I64  # This is each detection's index into `names`.
    time_ns: I64
    ncc: F64
    magnitude: F64  # An unknown magnitude is NaN.
    is_template: Bool  # This is true for a template that has found its own event.

    def __len__(self) -> int:
        return len(self.time_ns)

    def only(self, chosen: Bool) -> "Events":
        """Return the detections for which `chosen` is true."""
        columns = self.template[chosen], self.time_ns[chosen], self.ncc[chosen], self.magnitude[chosen]
        return Events(self.names, *columns, self.is_template[chosen])

    @cached_property
    def counts(self) -> I64:
        """Return the number of detections of each template in `names`."""
        return np.bincount(self.template, minlength=len(self.names))

    def busiest(self, most: int) -> list[int]:
        """Return the indices of up to `most` templates with the most detections, leaving out those with none."""
        order: list[int] = np.argsort(-self.counts, kind="stable")[: min(most, np.count_nonzero(self.counts))].tolist()
        return order

    def groups(self, family_of: Mapping[str, str]) -> tuple[list[str], I64]:
        """Return the groups' names, and the index of each detection's group.

        A detection's group is its template's family, or the template alone if that has no family.
        """
        numbers: dict[str, int] = {}
        of_template = [numbers.setdefault(family_of.get(name, name), len(numbers)) for name in self.names]
        return list(numbers), np.array(of_template, np.int64)[self.template]


def family_names(library: Library, workers: Workers) -> dict[str, str]:
    """Return a name such as "family 1" by template id, for the templates that resemble another template."""
    shared = min(_LEAST_SHARED_WINDOWS, int(np.diff(library.first_trace).min()))
    numbers = families(library, MOST_BITS, None, shared, workers).tolist()
    return {name: f"family {number}" for name, number in zip(library.ids, numbers, strict=True) if number}
