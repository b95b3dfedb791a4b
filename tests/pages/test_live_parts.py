"""These tests check the code between the live page and the daemon's loop, without a browser."""

import gc
import threading
import time
import weakref
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from detector import load_config
from detector.core.datatypes.detection import Detection
from detector.core.datatypes.place import Place
from detector.core.datatypes.timebase import NS, Grid
from detector.daemon.state.revision import Revision
from detector.daemon.state.spool import Bounds, Spool
from detector.daemon.state.store import open_store
from detector.daemon.web import detection_cache, history, status
from detector.daemon.web.overlays import spooled_windows
from detector.daemon.web.pacing import Busy, Throttle
from detector.pages.panels.map import station_map
from detector.search.search import Search
from detector.templates.edit import joined, without
from tests.daemon.bench import Bench
from tests.support import T0, split, wait_for


def detection(number, template="a"):
    return Detection(time_ns=T0 + number * NS, template=template, ncc=0.5, hamming=0, channels=3)


def test_the_cache_follows_additions_and_revisions_in_steps(tmp_path, monkeypatch):
    monkeypatch.setattr(detection_cache, "_ROWS_A_STEP", 3)
    monkeypatch.setattr(detection_cache, "_STEPS", 2)
    monkeypatch.setattr(detection_cache, "MOST_DETECTIONS", 60)
    rng, copy = np.random.default_rng(0), detection_cache.DetectionCache()
    with open_store(tmp_path) as store:
        for turn in range(12):
            with store.transaction():
                store.add([detection(100 * turn + n, f"t{n % 3}") for n in range(10)])
                for old in rng.choice(store.after(0, 999), 5, replace=False):
                    store.revise(
                        Revision(old, replace(old, template="b", ncc=rng.random()) if rng.random() < 0.6 else None)
                    )
                store.add([detection(100 * turn + 99)])
            if turn % 3 < 2:  # The detection_cache is left only partly up to date.
                assert not copy.follow(store)
                continue
            while not copy.follow(store):
                pass
            sequences, events = copy.held
            names = [events.names[number] for number in events.template]
            expected = [
                (one.sequence, one.time_ns, one.template, one.ncc) for one in store.after(store.last_sequence - 60, 999)
            ]
            assert sorted(zip(sequences, events.time_ns, names, events.ncc, strict=True)) == expected


def test_waveforms_come_from_a_spool_that_is_half_written_or_trimmed(story, site, library, tmp_path):
    config, spool = load_config(site.config), Spool(tmp_path, Bounds(3600, 2**21))
    for packet in split(story.past, 500):
        spool.add([packet])
    files = sorted((tmp_path / "spool").iterdir())
    assert len(files) > 2
    with files[-1].open("ab") as file:
        file.write(files[0].read_bytes()[:300])
    starts = (library.start[library.template_of_trace] + library.offset).tolist()
    windows = [(library.window_of(trace)[0], start) for trace, start in enumerate(starts)]
    for own, template in zip(spooled_windows(spool, config, windows), library.waveform[:], strict=True):
        assert np.corrcoef(own, template)[0, 1] > 0.9999

    files[0].unlink()
    left = spooled_windows(spool, config, windows)
    assert (left[0] is None, left[-1] is None) == (True, False)
    beyond = Grid(config.sampling_rate).index(story.past[0].end_ns) - config.template_samples // 2
    assert spooled_windows(spool, config, [(library.channels[0], beyond)]) == [None]


def test_of_a_large_library_the_busiest_are_grouped_and_it_is_not_kept_alive(site, library, tmp_path, monkeypatch):
    monkeypatch.setattr(history, "_MOST_COMPARED", 3)
    twins = joined(library, replace(without(library, library.ids[2:]), ids=["twin 0", "twin 1"]))
    pipeline = SimpleNamespace(search=SimpleNamespace(library=twins), config=load_config(site.config))
    counts = {library.ids[0]: 5, "twin 0": 4, library.ids[1]: 3, "twin 1": 2, "removed": 6}
    with open_store(tmp_path) as store:
        with store.transaction():
            store.add([detection(n, name) for name, count in counts.items() for n in range(count)])
        rows = (panels := history.HistoryPanels(pipeline, tmp_path, None)).panels(store, None)["families"]["rows"]
    totals = {row["name"]: sum(row["counts"]) for row in rows}
    assert totals == {"family 1": 9, "removed": 6, library.ids[1]: 3, "twin 1": 2}
    alive, pipeline.search = weakref.ref(twins), None
    del twins
    gc.collect()
    assert alive() is None
    assert panels.family_of


def test_each_state_of_a_channel(story, site, library, tmp_path, monkeypatch):
    live, other, late, ahead, stalled = (
        [trace.part(at, at + 1000) for at in range(0, 30_000, 1000)] for trace in story.present
    )
    with Bench(Search(load_config(site.config), library), tmp_path) as bench:
        monkeypatch.setattr(
            status, "time", SimpleNamespace(monotonic=lambda: bench.now, time_ns=lambda: live[-1].end_ns + 2 * NS)
        )
        monitor = SimpleNamespace(unready=lambda: None)
        reader = status.Status(bench.pipeline, monitor, history.HistoryPanels(bench.pipeline, tmp_path, None))
        assert {row["state"] for row in reader.read(bench.store, None)["channels"]} == {"no data yet"}
        for n in range(30):
            some = [stalled[n], late[n], ahead[n]] if n < 2 else []
            some += [late[n - 26], replace(ahead[n], start_ns=2 * T0 + 10 * n * NS)] if n >= 28 else []
            bench.take([live[n], other[n], *some], after=10)
            rows = reader.read(bench.store, None)["channels"]
    assert [row["state"] for row in rows] == ["live", "live", "late", "clock ahead", "stalled"]
    assert [(rows[n]["delay"], rows[n]["behind"]) for n in (0, 2, 4)] == [(2, 0), (262, 260), (282, 280)]


def test_a_throttle_rests_four_times_as_long_as_it_has_worked():
    def work():
        began = time.thread_time()
        while time.thread_time() - began < 0.02:
            pass
        return b"done"

    lane, began = Throttle(), time.monotonic()
    assert [lane.answer(None, work) for _ in range(3)] == [b"done"] * 3
    assert time.monotonic() - began >= 3 * 0.02 + 2 * 0.08


def test_a_crowd_shares_one_answer_and_the_rest_are_turned_away():
    lane, go, works, outcomes = Throttle(fresh_seconds=3600), threading.Event(), [], []

    def work():
        works.append(go.wait(120))
        return b"answer"

    def ask():
        try:
            outcomes.append(lane.answer("question", work))
        except Busy:
            outcomes.append("busy")

    threads = [threading.Thread(target=ask) for _ in range(12)]
    for thread in threads:
        thread.start()
    wait_for(lambda: len(outcomes) == 4)
    go.set()
    for thread in threads:
        thread.join()
    assert (outcomes, works) == (["busy"] * 4 + [b"answer"] * 8, [True])


def test_a_map_runs_on_across_the_date_line_and_has_one_unit():
    fiji = station_map({"A": Place("geographic", -17, -179.5, 0)}, [("t", Place("geographic", -18, 179.5, None), 2)])
    assert (fiji["stations"], fiji["templates"]) == ([[180.5, -17, 0, "A"]], [[179.5, -18, None, "t", 2]])
    rig = station_map({"A": Place("m", 0.05, 0, 0.01)}, [("t", Place("mm", 1, 2, 3), 0)])
    assert (rig["frame"], rig["stations"][0][:3]) == ("mm", pytest.approx([50, 0, 10]))
    assert station_map({}, []) is None
