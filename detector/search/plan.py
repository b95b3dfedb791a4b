"""Which templates the hash prunes, and why. The plan depends on the library and the configuration, never on a clock."""

from typing import Any, NamedTuple

import numpy as np

from detector.core.compute.workers import Workers
from detector.core.config.schema import Config
from detector.core.datatypes.arrays import I64
from detector.core.io.words import counted
from detector.hashing.encoder import RECIPE_KEY, Encoder
from detector.search.coherent import CoherentPass
from detector.search.geometry import Geometry
from detector.search.pruning import Pruning
from detector.templates.coding import code_kinds
from detector.templates.library import Library
from detector.templates.synthetic_repeats import LEAST_SAMPLES, NCC

# Costs in nanoseconds, fitted to timings on one core with AVX-512. Only their ratios matter. A pair in a whole block
# pays for each bin that it sums, each that it loads, each trace, and its transform.
_SUMMED_BIN, _LOADED_BIN, _TRACE, _BUTTERFLY = 0.024, 0.008, 0.3, 0.04
_SINGLE_PAIR, _SINGLE_BIN = 200.0, 0.35  # One that the hash has passed is searched on its own.
_CODE, _WINDOW = 0.06, 9500.0  # Comparing, and encoding with the slower of the two usual networks.
_PAPER_ENCODER = 10.0  # Times the usual one.
_LEAST_SAVING = 0.25  # Of a template's cost, and of the whole search's.


class HashPlan(NamedTuple):
    why: str
    pruning: Pruning | None = None
    ranked: bool = False  # Whether `search.shortlist` or `search.keep` decides instead.

    def summary(self, templates: int) -> dict[str, Any]:
        pruned = len(self.pruning.templates) if self.pruning else templates * self.ranked
        return {"templates": templates, "pruned": pruned, "why": self.why}


def searched_whole(templates: int, shortlist: int) -> bool:
    """Such a shortlist would spare too little to be worth the encoding."""
    return templates <= 2 * shortlist


def plan_of(
    config: Config, library: Library, geometry: Geometry, coherent: CoherentPass, encoder: Encoder, workers: Workers
) -> HashPlan:
    search, count = config.search, len(library.ids)
    if search.keep:
        return HashPlan(
            f"search.keep: the hash passes {search.keep:g} of the pairs, which can lose events", ranked=True
        )
    if search.shortlist and not searched_whole(count, search.shortlist):
        passed = counted(search.shortlist, "template")
        return HashPlan(f"search.shortlist: the hash passes {passed} in each hop, which can lose events", ranked=True)
    if search.shortlist or not search.hash:
        return _no_hash(
            "search.shortlist holds at least half of the templates" if search.shortlist else "search.hash is off"
        )
    if not len(safe := _vouched_for(config, library, geometry)):
        return _no_hash(_why_none_is_safe(library))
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
        return _no_hash(f"encoding the data would cost more than it could save on {counted(len(safe), 'template')}")
    pruning = Pruning(library, safe, geometry, workers)
    shares = pruning.background_shares()
    passing = shares * (_SINGLE_PAIR + _SINGLE_BIN * loaded[safe])
    savings = costs[safe] - passing - _CODE * geometry.code_kinds * traces[safe]
    useful = savings > _LEAST_SAVING * costs[safe]
    if useful.any() and not useful.all():
        pruning = Pruning(library, safe[useful], geometry, workers)
    if savings[useful].sum() - window * len(pruning.channels) < needed:
        return _no_hash(f"at safe distances it would pass {shares.mean():.0%} of the noise, which saves too little")
    rest = f"; the other {count - useful.sum()} are searched without it" * bool(useful.sum() < count)
    used = counted(useful.sum(), "template")
    why = f"the hash is used for {used}, and passes {shares[useful].mean():.1%} of the noise{rest}"
    return HashPlan(why, pruning)


def _no_hash(cause: str) -> HashPlan:
    return HashPlan(f"the hash is not used, which affects only the speed: {cause}")


def _vouched_for(config: Config, library: Library, geometry: Geometry) -> I64:
    """The templates that were planted at their threshold or below, with the codes that this search compares."""
    sizes, own = np.unique(np.diff(library.first_trace), return_inverse=True)
    kinds = np.array([code_kinds(geometry.hop, geometry.length, size) for size in sizes.tolist()])[own]
    return np.flatnonzero(
        (library.repeat_distances[:, NCC] <= library.thresholds(config.detection)) & (kinds == geometry.code_kinds)
    )


def _why_none_is_safe(library: Library) -> str:
    if library.waveform.shape[1] < LEAST_SAMPLES:
        return f"it needs windows of at least {LEAST_SAMPLES} samples"
    if np.isnan(library.repeat_distances[:, NCC]).all():
        return "it is untested here; to use it, build the library again, with these channels and their noise"
    return f"it needs a threshold of at least {np.nanmin(library.repeat_distances[:, NCC]):.2g}"
