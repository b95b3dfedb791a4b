"""This module searches a state folder's holes in an archive, which is safe while the folder's daemon is running."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from detector.core.config.schema import Config
from detector.core.datatypes.spans import Coverage, Span, Spans
from detector.core.datatypes.timebase import LIMIT_NS
from detector.daemon.blanks import without_blanks
from detector.daemon.searches.sweep import SecondSearch, margin_ns, stretches
from detector.daemon.state.ledger import Ledger
from detector.daemon.state.spool import Spool
from detector.daemon.state.store import Store
from detector.learning.learner_files import stored_templates, with_learnt
from detector.search.search import Search
from detector.templates.library import Library
from detector.waveforms.conditioning.conditioner import fault_of
from detector.waveforms.files.archive import Archive, packets

log = logging.getLogger(__name__)

_PACKET_SAMPLES = 2**15


@dataclass
class BackfillCounts:
    """These are the numbers of detections that a backfill has added and revised, and the time that stays a hole."""

    new: int = 0
    revised: int = 0
    doubtful_ns: int = 0  # This much time stays a hole, because the archive lacks data that an earlier search had.


def daemons_library(state: Path, config: Config, user_library: Library | None) -> Library | None:
    """Return the templates that a daemon would search for: the user's, and the learnt ones if learning is enabled."""
    learnt = stored_templates(state)
    if not config.learn.enabled:
        if unused := {template.ids[0] for template in learnt} - set(user_library.ids if user_library else ()):
            log.warning("%s: its %d learnt templates are left out, as learn.enabled is not set", state, len(unused))
        return user_library
    for template in learnt[:1]:
        template.check_conditioning(config)
    return with_learnt(user_library, learnt)


def wanted(store: Store, search: Search, start_ns: int | None, end_ns: int | None, *, running: bool) -> Coverage:
    """Return the channels' times that a backfill should search, which are the holes before `end_ns`.

    With `start_ns`, the result is all time from then on that is not on record as searched, even from before the daemon
    first ran. If a daemon is `running`, the time that the daemon has yet to finish is left out.
    """
    channels, position_ns = search.library.channels, store.position_ns
    last_ns = LIMIT_NS if position_ns is None else position_ns - running * margin_ns(search)
    span = -LIMIT_NS if start_ns is None else start_ns, min(last_ns, LIMIT_NS if end_ns is None else end_ns)
    if start_ns is None:
        return store.holes.touching(channels, *span).within(*span)
    return Coverage.whole(channels, *span) - store.searched.touching(channels, *span)


def backfill(
    store: Store, state: Path, search: Search, holes: Coverage, archive: Archive, on_share: Callable[[float], object]
) -> BackfillCounts:
    """Search the archive's data for the holes, and commit each stretch as soon as that stretch is done.

    `on_share` is called after each stretch with that stretch's share of the whole work.
    """
    ledger, tally, spool = Ledger(store, search.config, search.library), BackfillCounts(), Spool(state)
    spool.needed = Spans()
    held = Coverage((name, piece.start_ns, piece.end_ns) for piece in archive.pieces for name, _ in piece.rates)
    todo = list(stretches((holes & held).times, search))
    for span in todo:
        around = span[0] - 2 * margin_ns(search), span[1] + 2 * margin_ns(search)
        data = _gathered(spool, archive, search, around)
        if late := holes.within(*span) & data.received:
            second = SecondSearch(search, data, late)
            for _ in second.steps:
                pass
            entry = ledger.enter_second(second.outcome(), late)
            tally.new += len(entry.new)
            tally.revised += len(entry.revisions)
            tally.doubtful_ns += late.during(entry.doubtful).times.total_ns
        spool.trim()
        on_share(1 / len(todo))
    return tally


def _gathered(spool: Spool, archive: Archive, search: Search, span: Span) -> Spool:
    """Return the span's data as a spool in memory, taking from the archive only the samples that the daemon lacks."""
    data, config, channels = Spool(), search.config, set(search.library.channels)
    data.add(spool.read(*span))
    stream = packets(archive.select([span], channels), _PACKET_SAMPLES / config.sampling_rate)
    near = (packet for packet in stream if packet.end_ns > span[0] and packet.start_ns < span[1])
    data.add(without_blanks([packet for packet in near if not fault_of(packet, config, channels)], config))
    return data
