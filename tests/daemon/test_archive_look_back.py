"""These tests check what a look back through the archive does to the detections that are already stored."""

import numpy as np
import pytest

from detector.core.datatypes.spans import Spans
from detector.core.datatypes.timebase import NS
from detector.daemon.searches import archive_look_back
from detector.daemon.spool_and_archive import SpoolAndArchive
from detector.daemon.state.spool import Spool
from detector.waveforms.files import mseed
from tests.daemon.bench import revisions, whole
from tests.daemon.damage import flattened


@pytest.mark.parametrize("value", [0, np.nan])
def test_a_filled_gap_in_the_archive_revises_nothing_that_was_found_in_true_samples(
    world, bench, tmp_path, monkeypatch, value
):
    search, packets, _ = world
    bench.play(packets[:400])
    stored = bench.settle()
    span = stored[2].time_ns - 5 * NS, stored[2].time_ns + 25 * NS
    mseed.write(tmp_path / "archive", [flattened(trace, *span, value) for trace in whole(packets[:400])])
    bench.pipeline.spool = Spool()  # The daemon has run on, and the spool now holds only later data.
    bench.pipeline.spool.add(packets[-5:])
    monkeypatch.setattr(archive_look_back, "_nearest_spans", lambda *_: Spans([span]))
    waveforms = SpoolAndArchive(bench.pipeline, [tmp_path / "archive"])
    for _ in archive_look_back.look_back_in_archive(search.library.ids, bench.pipeline, waveforms, bench.state):
        pass
    assert (revisions(bench), bench.catalogue) == ([], stored)
