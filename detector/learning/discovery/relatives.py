"""This module finds the repeats of given events in an archive. The index says where to correlate."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from detector.core.compute.workers import Workers
from detector.core.config.file import WITHOUT_HASH, override
from detector.core.config.schema import WINDOW_SAMPLES, Config
from detector.core.datatypes.arrays import F32, I64
from detector.core.datatypes.detection import Detection
from detector.core.datatypes.spans import Spans
from detector.core.datatypes.timebase import Grid
from detector.core.io.errors import InputError, some
from detector.hashing.nearest import nearest_to_templates
from detector.hashing.pairs import NO_CODE
from detector.learning.discovery.index import Index
from detector.search.detector import Detector, context_ns
from detector.search.geometry import Geometry
from detector.search.hash_only.screen import Screen
from detector.search.search import Search
from detector.templates.library import Library
from detector.waveforms.files.archive import Archive, packets

_CHUNK_SCORES = 2**22
_PACKET_SAMPLES = 2048


def relatives(
    config: Config,
    library: Library,
    index: Index,
    archive: Archive,
    candidates: int,
    on_share: Callable[[float], object],
) -> Iterator[Detection]:
    """Return the detections that a replay would make in and beside each template's nearest windows.

    `candidates` is the number of windows for each template, and `on_share` is told each share of the data that is read.
    """
    search = Search(override(config, WITHOUT_HASH), library)
    library = search.library
    starts_ns, wanted = nearest_spans(search.config, library, index, candidates)
    archive.check_holds(starts_ns, Grid(config.sampling_rate).time_ns(WINDOW_SAMPLES), "nearest windows")
    margin_ns = context_ns(search.config, library)
    needed = wanted.widened(margin_ns)
    pieces = archive.select(needed, library.channels)
    total = sum(piece.size_bytes for piece in pieces)
    stream = packets(pieces, _PACKET_SAMPLES / config.sampling_rate, lambda size_bytes: on_share(size_bytes / total))
    found = Detector.on(search).run(packet for packet in stream if needed.touches(packet.start_ns, packet.end_ns + 1))
    chosen = (detection for detection in found if detection.time_ns in wanted)
    return (replace(detection, sequence=number) for number, detection in enumerate(chosen, 1))


def nearest_spans(config: Config, library: Library, index: Index, count: int) -> tuple[list[int], Spans]:
    """Find the `count` windows of the index that lie nearest to each template.

    Return the times at which those windows start, and the spans of time in which their detections would lie.
    """
    grid, hop = Grid(config.sampling_rate), config.hop_samples
    hops = index.hops(_nearest_windows(config, library, index, count))
    # A code tolerates shifts, so the match may lie in the hop before or after.
    spans = (
        (grid.time_ns((at - 1) * hop) - delay_ns, grid.time_ns((at + 2) * hop) - delay_ns)
        for template_hops, delay_ns in zip(hops.tolist(), library.delay_ns.tolist(), strict=True)
        for at in template_hops
    )
    return [grid.time_ns(at * hop) for at in np.unique(hops).tolist()], Spans(spans)


def _nearest_windows(config: Config, library: Library, index: Index, count: int) -> I64:
    """Return the row numbers [template, count] of the index's windows that score best with each template."""
    geometry, indexed = Geometry.of(config, library), index.manifest.channels
    lag = geometry.code_lag
    if not (shared := [number for number, name in enumerate(library.channels) if name in indexed]):
        raise InputError(
            f"{index.name}: has {some(indexed)}, and none of the data's channels: {some(library.channels)}"
        )
    columns = [indexed.index(library.channels[number]) for number in shared]
    screen = Screen(library, geometry.code_kinds, Workers(config.threads))
    size = _CHUNK_SCORES // max(len(library.ids), 64)

    def scores_from(first: int) -> F32:
        held = index.codes[first : first + size + lag, columns]
        codes = np.full((min(size, len(held)) + lag, len(library.channels)), NO_CODE, np.uint64)
        codes[: len(held), shared] = held
        return np.concatenate(screen.score(codes, codes != NO_CODE, lambda first_hop, scores: scores))

    return nearest_to_templates(map(scores_from, range(0, len(index.codes), size)), len(library.ids), count)
