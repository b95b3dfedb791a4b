"""This module finds repeating events in recordings without any template, and makes the index of codes for that."""

import tempfile
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from detector.core.config.schema import Config
from detector.hashing.encoder import SHIPPED, Encoder
from detector.learning.discovery.index import Manifest, open_index, read_index, write_index
from detector.templates.attainable import check_enough_channels, usable_channels
from detector.waveforms.data_centres.service import OpenSpan
from detector.waveforms.files.archive import Archive
from wavehash.workflows.progress import advance, progress_bar, share_bar

if TYPE_CHECKING:
    from detector.learning.discovery.discover import Discovery


def encode_archive(config: Config, archive: Archive, span_ns: OpenSpan, model: Path | None, file: BinaryIO) -> Manifest:
    """Write the hash codes of the archive's data windows as an index, and return the description of its contents."""
    manifest = Manifest.of(config, archive, span_ns)
    with progress_bar("encoding", manifest.windows, unit=" windows", unit_scale=True, delay=2) as bar:
        write_index(manifest, config, archive, Encoder.from_file(model or SHIPPED, config.device), file, bar.update)
    return manifest


def discover_events(
    config: Config,
    archive: Archive,
    span_ns: OpenSpan,
    *,
    model: Path | None,
    index: Path | None,
    most_pairs: int,
    allowed: Collection[str],
    cluster: tuple[int | None, str | None] = (None, None),
) -> "Discovery":
    """Find the pairs of data windows with the most similar codes, confirm them by correlation, and group the events.

    The codes come from `index`, or else the archive is encoded. `allowed` names the kinds of signal that are kept
    although they are usually rejected. `cluster` holds a number of worker processes, or a Dask scheduler's address.
    """
    # `wavehash index` should not wait for these imports.
    from detector.learning.discovery.candidates import candidates
    from detector.learning.discovery.discover import discover

    check_enough_channels(usable_channels(archive, config), config, archive.name, "discovery")
    with tempfile.TemporaryFile() as spool:
        if not index:
            encode_archive(config, archive, span_ns, model, spool)
        codes = open_index(index) if index else read_index(spool, archive.name)
        codes.check_fits(config)
        check_enough_channels(codes.manifest.channels, config, codes.name, "discovery")
        with share_bar("all pairs") as bar:
            hops = candidates(codes, config, most_pairs, cluster, advance(bar))
        with progress_bar("confirming", len(hops), unit=" pairs", delay=2) as bar:
            return discover(hops, config, archive, allowed, bar.update)
