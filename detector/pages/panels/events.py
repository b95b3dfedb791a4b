"""Detections as columns, and the rows that they are counted in."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from detector.analysis.repeats.families import MOST_BITS, families
from detector.core.compute.workers import Workers
from detector.core.datatypes.arrays import F64, I64, Bool
from detector.core.datatypes.detection import SELF_MATCH
from detector.templates.library import Library

_LEAST_SHARED_WINDOWS = 3


@dataclass(frozen=True, eq=False)
class Events:
    names: list[str]  # Of the templates.
    template: I64  # [detection] index into `names`
    time_ns: I64
    ncc: F64
    magnitude: F64  # NaN where it is unknown.

    def __len__(self) -> int:
        return len(self.time_ns)

    def only(self, chosen: Bool) -> "Events":
        return Events(self.names, self.template[chosen], self.time_ns[chosen], self.ncc[chosen], self.magnitude[chosen])

    @property
    def is_template(self) -> Bool:
        """Which are a template finding its own event."""
        return self.ncc >= SELF_MATCH

    @cached_property
    def counts(self) -> I64:
        """[name] its detections."""
        return np.bincount(self.template, minlength=len(self.names))

    def busiest(self, most: int) -> list[int]:
        """The templates with the most detections, of those that have any."""
        order: list[int] = np.argsort(-self.counts, kind="stable")[: min(most, np.count_nonzero(self.counts))].tolist()
        return order

    def groups(self, family_of: Mapping[str, str]) -> tuple[list[str], I64]:
        """The groups' names, and each detection's group: its template's family, or else its template."""
        numbers: dict[str, int] = {}
        of_template = [numbers.setdefault(family_of.get(name, name), len(numbers)) for name in self.names]
        return list(numbers), np.array(of_template, np.int64)[self.template]


def family_names(library: Library, workers: Workers) -> dict[str, str]:
    """By template, for those that are like another."""
    shared = min(_LEAST_SHARED_WINDOWS, int(np.diff(library.first_trace).min()))
    numbers = families(library, MOST_BITS, None, shared, workers).tolist()
    return {name: f"family {number}" for name, number in zip(library.ids, numbers, strict=True) if number}
