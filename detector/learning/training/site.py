"""This module cuts a training corpus from a site's waveforms. A matched filter says which events repeat which."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from detector.catalog.event import Event
from detector.catalog.stations import Stations
from detector.core.config.file import WITHOUT_HASH, override
from detector.core.config.schema import WINDOW_SAMPLES, Config
from detector.core.datatypes.arrays import F32, I64
from detector.core.datatypes.detection import SELF_MATCH
from detector.core.datatypes.spans import Spans
from detector.core.datatypes.timebase import Grid, to_ns
from detector.core.io.errors import InputError
from detector.hashing.encoder import Encoder
from detector.learning.training.corpus import Corpus, lead_samples
from detector.search.replay.replay import Replay
from detector.search.replay.replay_matches import ReplayMatches
from detector.templates.build import build_library
from detector.templates.cutter import Cutter
from detector.templates.library import Library
from detector.templates.triggers import find_triggers
from detector.waveforms.files.archive import Archive

_MOST_SAMPLES = 2**26  # Events, repeats and noise may each take so many samples, and are thinned if they have more.
_NOISE_STRETCHES = 2048
_MOST_TRIGGERS = 512
_LEAST_EVENTS = 6
# The matched filter, which teaches the encoder, searches no more than this, so that a long archive does not delay the
# training.
_TEACHER_PAIRS, _TEACHER_WINDOWS, _TEACHER_SPANS = 5_000_000, 500_000, 8


def cut_corpus(
    config: Config,
    archive: Archive,
    events: Sequence[Event] | None,
    catalog_name: str,
    *,
    taught: bool = True,
    stations: Stations | None = None,
) -> Corpus:
    """Cut a corpus of events, repeats and noise from the archive.

    If `events` is None, energy triggers stand in for a catalogue. The repeats are found by a matched filter if `taught`
    is set, and otherwise the corpus has none.
    """
    cutter, lead = Cutter(archive, config), lead_samples(config.hop_samples)
    length = WINDOW_SAMPLES + 2 * lead
    samples = _MOST_SAMPLES if taught else 4 * _MOST_SAMPLES  # Without repeats, more events fit into memory.
    most = max(4 * _LEAST_EVENTS, samples // (length * len(cutter.channels)))
    if events is None:
        events, config, stations = (
            find_triggers(config, archive, min(most, _MOST_TRIGGERS)),
            config.without_phases(),
            None,
        )
    covered = [event for event in events if archive.start_ns <= event.time_ns < archive.end_ns]

    def check(count: int) -> None:
        if count < _LEAST_EVENTS:
            raise InputError(
                f"{archive.name}: the data ({archive.describe_span()}) covers {count} of the {len(events)} events"
                f" of {catalog_name}, and training needs at least {_LEAST_EVENTS}"
            )

    check(len(covered))
    thinned = covered[:: -(-len(covered) // most)]
    library = build_library(config, thinned, catalog_name, archive, Encoder.from_file(), stations=stations)
    check(len(library.ids))
    # A slot is a channel with a phase, and the corpus treats each slot as a separate channel.
    channels = np.array([cutter.channels.index(name) for name in library.channels])[library.slots.channel]

    def like(templates: I64, shifts: I64) -> F32:
        cuts = np.zeros((len(templates), len(channels), length), np.float32)
        for row, cut in cutter.cut_like(library, templates, shifts, lead, length):
            cuts[row, library.slots.of_trace[library.traces(templates[row])]] = np.nan_to_num(cut)
        return cuts

    every, starts = np.arange(len(library.ids)), cutter.spread_starts(min(most, _NOISE_STRETCHES), length)
    noise = np.nan_to_num(np.ascontiguousarray(cutter.cut_all(starts, 0, length)[:, channels]), copy=False)
    shape = config.template_samples, config.hop_samples, float(np.nanmedian(library.thresholds(config.detection)))
    if not taught:
        return Corpus(like(every, 0 * every), noise, *shape)
    repeated, shifts, matches = _repeats(config, archive, library, most)
    return Corpus(like(every, 0 * every), noise, *shape, like(repeated, shifts), repeated, matches)


def _repeats(config: Config, archive: Archive, library: Library, most: int) -> tuple[I64, I64, scipy.sparse.csr_array]:
    """Search the archive with the library, and return three arrays with a row for each of up to `most` detections.

    They hold the best template of another event, the number of samples from that event to the detection, and the
    correlations [detection, template] of all matches.
    """
    # Every pair gets the coherent pass, so the present encoder has no say in what the new one is taught.
    whole = override(config, WITHOUT_HASH)
    grid, reach_ns = Grid(config.sampling_rate), to_ns(config.detection.min_separation)
    found, rows = [], [scipy.sparse.csr_array((0, len(library.ids)), dtype=np.float32)]
    for span_ns in _spans(config, archive, library):
        replayed = ReplayMatches.take(Replay.of(whole, library, archive, *span_ns))
        for detection in replayed.detections:
            places = replayed.around(detection, reach_ns)
            templates, nccs = replayed.matches.template[places], replayed.matches.ncc[places]
            shifts_ns = replayed.matches.time_ns[places] - library.event_ns[templates]
            row = np.zeros(len(library.ids), np.float32)
            np.maximum.at(row, templates, np.where((abs(shifts_ns) <= reach_ns) | (nccs >= SELF_MATCH), 1, nccs))
            if len(others := np.flatnonzero(row[templates] < 1)):
                best = others[nccs[others].argmax()]
                found.append((templates[best], grid.index(int(shifts_ns[best]))))
                rows.append(scipy.sparse.csr_array(row[None]))
    thinned = slice(None, None, len(found) // most + 1)
    repeated, shifts = np.array(found[thinned], np.int64).reshape(-1, 2).T
    return repeated, shifts, scipy.sparse.vstack(rows, format="csr")[thinned]


def _spans(config: Config, archive: Archive, library: Library) -> list[tuple[int, int]]:
    """Return the spans of time to search for repeats.

    A short archive is searched whole. A long one is searched only around some of the events, since repeats come in
    swarms.
    """
    hops = min(_TEACHER_PAIRS // len(library.ids), _TEACHER_WINDOWS // len(library.channels))
    allowed_ns = Grid(config.sampling_rate).time_ns(hops * config.hop_samples)
    if archive.held_ns <= allowed_ns:
        return [(archive.start_ns, archive.end_ns)]
    times = np.sort(library.event_ns + library.delay_ns)
    half_ns = allowed_ns // (2 * _TEACHER_SPANS)
    centres = times[(2 * np.arange(_TEACHER_SPANS) + 1) * len(times) // (2 * _TEACHER_SPANS)].tolist()
    return list(Spans((centre - half_ns, centre + half_ns) for centre in centres))
