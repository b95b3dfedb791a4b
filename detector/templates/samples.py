"""This module holds the templates' samples in a compact form, because they make up most of a library's size."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from detector.core.datatypes.arrays import F32, I16, I64, Bool


@dataclass(frozen=True, eq=False)
class TemplateSamples:
    """TemplateSamples holds a library's waveforms. Indexing by trace gives float32 rows of zero mean and unit norm.

    The samples are held as 16-bit counts, which changes a correlation by about a millionth. The samples of a library
    that was stored with floats stay floats.
    """

    values: I16 | F32  # The values are arranged by trace and sample.
    gain: F32  # Each trace's values are multiplied by this factor.

    @classmethod
    def of(cls, floats: F32) -> "TemplateSamples":
        """Round waveforms, given as a row for each trace, to 16-bit counts."""
        counts = np.rint(floats * (np.float32(2**15 - 1) / abs(floats).max(axis=1, keepdims=True)))
        return cls(counts.astype(np.int16), (1 / np.linalg.norm(counts.astype(np.float64), axis=1)).astype(np.float32))

    @classmethod
    def joined(cls, parts: Sequence["TemplateSamples"]) -> "TemplateSamples":
        """Concatenate the traces of several parts. If some parts hold floats, so does the result."""
        if len({part.values.dtype for part in parts}) > 1:
            parts = [cls(part[:], np.ones_like(part.gain)) for part in parts]
        values: Any = np.concatenate([part.values for part in parts])
        return cls(values, np.concatenate([part.gain for part in parts]))

    @property
    def shape(self) -> tuple[Any, ...]:
        return self.values.shape

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, traces: int | slice | I64 | Bool) -> F32:
        floats: F32 = np.multiply(self.values[traces], self.gain[traces][..., None], dtype=np.float32)
        return floats

    def only(self, traces: I64 | Bool) -> "TemplateSamples":
        """Return the chosen traces, still in the compact form."""
        return TemplateSamples(self.values[traces], self.gain[traces])

    def reversed(self) -> "TemplateSamples":
        """Return the traces reversed in time."""
        return TemplateSamples(self.values[:, ::-1].copy(), self.gain)
