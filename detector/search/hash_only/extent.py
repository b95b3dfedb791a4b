"""This module says how much data the hash-only searches depend on, and when a shortlist has no effect.

These facts are needed before any stage is loaded, so they are kept apart from the stages.
"""

from detector.core.config.schema import WINDOW_SAMPLES, Config

PAPER_LAG_SAMPLES = WINDOW_SAMPLES // 2  # In mode paper a match starts up to this far from its data window's start.
MEMORY_HOPS = 256  # The quota of `search.keep` is taken over this many hops.


def extent(config: Config) -> tuple[int, int, int]:
    """Return `span`, `lead_hops` and `memory_hops` of `Geometry`, which by default are the hop's length, 0 and 0.

    `span` is the number of samples within which a hop's matches can start. `lead_hops` is how many hops later a hop's
    data window lies, which mode paper needs so that no match starts before its hop. `memory_hops` is the number of
    earlier hops on which a hop's result depends.
    """
    hop, memory_hops = config.hop_samples, MEMORY_HOPS if config.search.keep else 0
    if config.search.mode != "paper":
        return hop, 0, memory_hops
    lead_hops = -(-PAPER_LAG_SAMPLES // hop)
    return lead_hops * hop + PAPER_LAG_SAMPLES, lead_hops, memory_hops


def searched_whole(templates: int, shortlist: int) -> bool:
    """Return whether a library of this many templates is searched in full although `search.shortlist` is set.

    A shortlist of half of the library or more would spare too little work to be worth the encoding.
    """
    return templates <= 2 * shortlist
