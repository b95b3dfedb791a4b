"""This module decides for which templates the hash is both safe and worth its cost, and explains the decision.

The plan depends on the library and the configuration, never on a clock.
"""

from typing import Any, NamedTuple

import numpy as np

from detector.core.compute.workers import Workers
from detector.core.config.schema import Config
from detector.core.datatypes.arrays import I64
from detector.core.io.errors import counted
from detector.hashing.encoder import RECIPE_KEY, Encoder
from detector.search.coherent import CoherentPass
from detector.search.geometry import Geometry
from detector.search.pruning import Pruning
from detector.templates.coding import code_kinds
from detector.templates.library import Library
from detector.templates.synthetic_repeats import LEAST_SAMPLES, NCC

# These costs are in nanoseconds, fitted to timings on one core with AVX-512. Only their ratios matter. One template in
# one hop of a whole block pays for each bin summed, each bin loaded, each trace, and the transform.
_SUMMED_BIN, _LOADED_BIN, _TRACE, _BUTTERFLY = 0.024, 0.008, 0.3, 0.04
_SINGLE_PAIR, _SINGLE_BIN = 200.0, 0.35  # A pair that the hash has passed is searched singly, which costs more.
# These are the costs of comparing a code, and of encoding a window with the slower of the two usual networks.
_CODE, _WINDOW = 0.06, 9500.0
_PAPER_ENCODER = 10.0  # The paper's encoder costs this many times as much as the usual encoder.
_LEAST_SAVING = 0.25  # The hash must save this share of a template's cost, and of the whole search's cost.


class HashPlan(NamedTuple):
    """A hash plan says for which templates the hash rules out hops, and gives the reason in words for the user."""

    why: str
    pruning: Pruning | None = None
    prunes_all: bool = False  # This is true in the searches of `hash_only`, where the hash judges every template.

    def summary(self, templates: int) -> dict[str, Any]:
        """Return a report of the library's size, the number of templates that the hash prunes, and the reason."""
        pruned = len(self.pruning.templates) if self.pruning else templates * self.prunes_all
        return {"templates": templates, "pruned": pruned, "why": self.why}


def plan_of(
    config: Config, library: Library, geometry: Geometry, coherent: CoherentPass, encoder: Encoder, workers: Workers
) -> HashPlan:
    """Return the default search's plan, which uses the hash for the templates where it is safe and saves time."""
    count = len(library.ids)
    if not config.search.hash:
        return without_hash("search.hash is off")
    if not len(safe := _safe_templates(config, library, geometry)):
        return without_hash(_why_none_is_safe(library))
    traces, sizes = np.diff(library.first_trace), coherent.tuning.envelope_size
    loaded = traces * coherent.tuning.spectra.bins
    costs = (
        (_SUMMED_BIN / coherent.tuning.fold + _LOADED_BIN) * loaded
        + _TRACE * traces
        + _BUTTERFLY * sizes * np.log2(sizes)
    )
    window = _WINDOW * (_PAPER_ENCODER if encoder.metadata.get(RECIPE_KEY, "").startswith("paper") else 1)
    needed = _LEAST_SAVING * costs.sum()
    if costs[safe].sum() - window * len(np.unique(library.channel[library.traces_of(safe)[1]])) < needed:
        return without_hash(f"encoding the data would cost more than it could save on {counted(len(safe), 'template')}")
    pruning = Pruning(library, safe, geometry, workers)
    shares = pruning.background_shares()
    passing = shares * (_SINGLE_PAIR + _SINGLE_BIN * loaded[safe])
    savings = costs[safe] - passing - _CODE * geometry.code_kinds * traces[safe]
    useful = savings > _LEAST_SAVING * costs[safe]
    if useful.any() and not useful.all():
        pruning = Pruning(library, safe[useful], geometry, workers)
    if savings[useful].sum() - window * len(pruning.channels) < needed:
        return without_hash(f"at safe distances it would pass {shares.mean():.0%} of the noise, which saves too little")
    rest = f"; the other {count - useful.sum()} are searched without it" * bool(useful.sum() < count)
    used = counted(useful.sum(), "template")
    why = f"the hash is used for {used}, and passes {shares[useful].mean():.1%} of the noise{rest}"
    return HashPlan(why, pruning)


def without_hash(cause: str) -> HashPlan:
    """Return a plan that does not use the hash, and tells the user the `cause`."""
    return HashPlan(f"the hash is not used, which affects only the speed: {cause}")


def _safe_templates(config: Config, library: Library, geometry: Geometry) -> I64:
    """Return the numbers of the templates whose stored limit of Hamming distance is valid for this search.

    The limit comes from synthetic repeats, which are copies of the template in noise. It is valid if those correlated
    at the template's threshold or below, and were measured with the kinds of code that this search compares.
    """
    sizes, size_index = np.unique(np.diff(library.first_trace), return_inverse=True)
    kinds = np.array([code_kinds(geometry.hop, geometry.length, size) for size in sizes.tolist()])[size_index]
    return np.flatnonzero(
        (library.repeat_distances[:, NCC] <= library.thresholds(config.detection)) & (kinds == geometry.code_kinds)
    )


def _why_none_is_safe(library: Library) -> str:
    if library.waveform.shape[1] < LEAST_SAMPLES:
        return f"it needs windows of at least {LEAST_SAMPLES} samples"
    if np.isnan(library.repeat_distances[:, NCC]).all():
        return "it is untested here; to use it, build the library again, with these channels and their noise"
    return f"it needs a threshold of at least {np.nanmin(library.repeat_distances[:, NCC]):.2g}"
