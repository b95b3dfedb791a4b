"""This module searches for new templates in data that is older than the spool.

The index of hash codes says which times are worth searching, and the user's archive supplies the waveforms.
"""

import logging
from collections.abc import Collection
from functools import partial
from pathlib import Path

import numpy as np

from detector.core.datatypes.spans import Coverage, Spans
from detector.core.datatypes.timebase import LIMIT_NS
from detector.daemon.blanks import without_blanks
from detector.daemon.pipeline import Pipeline
from detector.daemon.searches.sweep import SecondSearch, margin_ns, stretches
from detector.daemon.spool_and_archive import SpoolAndArchive
from detector.daemon.state.segment import cut
from detector.daemon.state.spool import Spool
from detector.hashing.encoder import Encoder
from detector.learning.discovery.index import open_index
from detector.learning.discovery.relatives import nearest_spans
from detector.learning.steps import Steps, aside
from detector.search.search import Search
from detector.templates.edit import only_traces, recoded
from detector.waveforms.conditioning.conditioner import fault_of

log = logging.getLogger(__name__)

_WINDOWS = 1000  # This many of the most similar data windows are searched for each template.
_STEP_SECONDS = 0.015


def look_back_in_archive(
    names: Collection[str], pipeline: Pipeline, waveforms: SpoolAndArchive, state: Path
) -> Steps[None]:
    """Search the archive where the codes resemble the named templates, in short steps, and store the detections.

    Each stretch is searched with all templates, including those that join the search meanwhile, so that each event is
    stored under its best template.
    """
    search, spooled_ns = pipeline.search, pipeline.spool.next_ns(-LIMIT_NS)
    if not search or spooled_ns is None:
        return
    margin, channels, new = margin_ns(search), search.library.channels, 0
    spans = yield from aside(partial(_nearest_spans, names, search, state, spooled_ns + margin))
    for span in stretches(spans.within(-LIMIT_NS, spooled_ns + margin), search):
        data = Spool()
        packets = yield from waveforms.packets(span[0] - 2 * margin, span[1] + 2 * margin)
        usable = (packet for packet in packets if not fault_of(packet, search.config, channels))
        near = (cut(packet, span[0] - 3 * margin, span[1] + 3 * margin) for packet in usable)
        # Fill must not count as data, or this search would revise the events that were found in the true samples.
        data.add(without_blanks([packet for packet in near if len(packet.samples)], search.config))
        if late := data.received.within(*span):
            second, ledger = SecondSearch(pipeline.search or search, data, late, _STEP_SECONDS), pipeline.ledger
            yield from second.steps
            new += len(ledger.enter_second(second.outcome(), Coverage()).new)
        yield
    log.info("%d templates have looked back through the codes, and found %d new events", len(names), new)


def _nearest_spans(names: Collection[str], search: Search, state: Path, end_ns: int) -> Spans:
    chosen = np.isin(search.library.ids, list(names))
    index = open_index(state).before(end_ns)
    if not chosen.any() or not len(index.codes):
        return Spans()
    library = only_traces(search.library, chosen[search.library.template_of_trace])
    if library.encoder != index.encoder:
        library = recoded(library, Encoder(index.encoder, index.name), search.workers)
    return nearest_spans(search.config, library, index, _WINDOWS)[1]
