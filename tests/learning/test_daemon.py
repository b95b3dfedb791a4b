import re
import shutil
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.score import score
from detector import load_config
from detector.core.datatypes.timebase import format_time
from detector.daemon.announcer import Announcer
from detector.daemon.learning import learning_in
from detector.daemon.pipeline import Pipeline
from detector.daemon.state.spool import Spool
from detector.daemon.state.store import open_store, read_store
from detector.daemon.subscriptions import streams
from detector.learning.database import StepResult, open_learnt_database
from detector.learning.discovery.index import open_index
from detector.waveforms.files import mseed
from detector.waveforms.files.archive import Archive
from tests.daemon.bench import AMPLE
from tests.learning.stories import quake_at, sources_of
from tests.support import (
    DATA,
    T0,
    inside,
    make_config,
    needs_recordings,
    read_lines,
    read_rows,
    running,
    split,
    wait_for,
)


class Bench:
    """A bench runs the daemon's loop without sockets, on a clock that the test turns."""

    def __init__(self, config, state, archive=()):
        self.config, self.state, self.archive, self.now, self.stack = config, state, archive, 0.0, ExitStack()
        self.kill()

    def kill(self):
        self.stack.close()
        store = self.stack.enter_context(open_store(self.state))
        self.pipeline = Pipeline(self.config, Spool(self.state, AMPLE), store, self.now, any_channel=True)
        self.learning = self.stack.enter_context(
            learning_in(self.state, self.pipeline, Announcer(store, None), self.archive, self.now)
        )

    def take(self, packets, after=0.0, turns=10**6):
        self.now += after
        self.pipeline.take(packets, self.now)
        for _ in range(turns):
            works = self.pipeline.search_live, self.pipeline.search_again, self.learning.step
            if not any([work(self.now) for work in works]):  # noqa: C419
                break

    def settle(self):
        for _ in range(3):
            self.take([], self.config.latency_seconds + 1)
        return ids(found.to_dict() for found in read_store(self.state))


@pytest.fixture
def bench(taught, tmp_path):
    bench = Bench(load_config(taught.config), tmp_path / "state")
    yield bench
    bench.stack.close()


def ids(lines):
    return [line["id"] for line in lines]


def test_through_kills_it_learns_and_finds_what_a_replay_does(bench, taught):
    packets, rng = split(taught.packets, 700), np.random.default_rng(0)
    for at in range(0, len(packets), 25):
        bench.take(packets[at : at + 25], 35, int(rng.integers(1, 12)))
        if rng.random() < 0.4:
            bench.kill()
    assert bench.settle() == ids(taught.found)
    assert sources_of(bench.state) == taught.sources


def test_stations_that_come_late_are_encoded_and_learnt_from(bench, taught):
    bench.take(split(taught.packets[:2], 700))
    assert bench.settle() == []
    bench.take(split(taught.packets[2:], 700))
    assert bench.settle() == ids(taught.found)
    assert (bench.state / "codes.whidx").read_bytes() == (taught.state / "codes.whidx").read_bytes()


def test_beyond_the_spool_it_looks_back_through_the_codes_and_an_archive(bench, taught, tmp_path):

    mseed.write(tmp_path / "old", old := [packet.part(0, 20_000) for packet in taught.packets])
    bench.take(split(old, 700))
    assert bench.settle() == []
    bench.stack.close()
    shutil.rmtree(bench.state / "spool")
    bench.archive = [tmp_path / "old"]
    bench.kill()
    bench.take(split([packet.part(20_000, 10**6) for packet in taught.packets], 700))
    assert bench.settle() == ids(taught.found)


def test_templates_that_keep_coming_do_not_restart_the_look_back_through_the_archive(
    bench, taught, tmp_path, monkeypatch
):
    bench.take(split([packet.part(0, 30_000) for packet in taught.packets], 700))
    bench.settle()
    bench.stack.close()
    shutil.rmtree(bench.state / "spool")
    bench.archive = [taught.data]
    bench.kill()
    bench.take(split([packet.part(30_000, 10**6) for packet in taught.packets], 700))
    bench.settle()
    monkeypatch.setattr("detector.daemon.learning._STEP_SECONDS", 0)
    monkeypatch.setattr("detector.daemon.searches.archive_look_back._STEP_SECONDS", 1e-9)  # One hop a step.
    with open_learnt_database(bench.state) as database:
        source = database.sources()[0]
        template = database.template(source.id, b"")
        for number in range(40):
            name = f"copy{number}"
            database.store(StepResult(0, [(source._replace(id=name), replace(template, ids=[name]))]))
            bench.now += 11
            while name not in bench.pipeline.search.library.ids:
                bench.learning.step(bench.now)
            for _ in range(20):  # These are far fewer steps than a look back takes.
                bench.learning.step(bench.now)
            if "copy0" not in database.fresh():
                break
        assert 1 < number < 39


def test_backfill_searches_for_the_learnt_templates(taught, bench, tmp_path):
    bench.take(split([packet.part(25_000, 10**6) for packet in taught.packets], 700))
    before = bench.settle()
    inputs = "--state", bench.state, "--data", taught.data, "--start", format_time(T0)
    inside("backfill", taught.config, *inputs)
    found = sorted(one.time_ns for one in read_store(bench.state))
    learnt = {quake_at(source.time_ns, taught.quakes).source for source in sources_of(bench.state)}
    assert [quake_at(time_ns, taught.quakes) for time_ns in found] == [q for q in taught.quakes if q.source in learnt]
    assert len(found) >= len(before) + 2


def test_backfill_says_when_nothing_has_been_learnt(taught, bench):
    assert "has no learnt template" in inside("backfill", taught.config, "--state", bench.state, "--data", taught.data)


@pytest.mark.parametrize(
    ("include", "asked"),
    [
        ([], ["*.*..???"]),
        (["UW.*"], ["UW.*..???"]),
        (["*.HHZ"], ["*.*..???"]),
        (["UW.SEP.*"], ["UW.SEP..???"]),
        (["UW.S[AB]P..EH*", "CC.*.*.BHZ"], ["CC.*..BHZ", "CC.*..EH?", "UW.S?P..BHZ", "UW.S?P..EH?"]),
    ],
)
def test_without_a_library_it_asks_for_what_is_included(include, asked):
    assert streams(make_config(channels__include=include), None) == asked


@contextmanager
def served(folder, data, *flags):
    with running(folder / "feed", "feed", "--data", data, "--bind", "seedlink://127.0.0.1:0", *flags) as feed:
        yield feed.says(r"on (seedlink://\S+)\n")


def is_settled(daemon, windows):
    metrics = daemon.metrics()
    behind = metrics["wavehash_unsearched_seconds"] + metrics["wavehash_unlearnt_seconds"]
    return metrics["wavehash_remembered_windows"] >= windows and not behind


def test_run_needs_no_library_announces_and_obeys_a_removal(taught, tmp_path):
    (config := tmp_path / "config.yaml").write_text(f"{taught.config.read_text()}max_latency: 45\n")
    with served(tmp_path, taught.data, "--speed", "max") as url:
        flags = "--state", tmp_path / "state", "--source", url, "--metrics", ":0", "--start", format_time(T0)
        with running(tmp_path / "log", "run", config, *flags) as daemon:
            daemon.reaches("wavehash_learnt_templates", 3)
            inside("reload", "--state", tmp_path / "state")
            assert daemon.metrics()["wavehash_templates"] == daemon.metrics()["wavehash_templates_learnt_total"] == 3
            wait_for(lambda: ids(one.to_dict() for one in read_store(tmp_path / "state")) == ids(taught.found))
            inside("learnt", "remove", tmp_path / "state", taught.sources[0].id)
            wait_for(lambda: daemon.metrics()["wavehash_templates"] == 2)
            daemon.stop()
    assert sources_of(tmp_path / "state")[1:] == taught.sources[1:]
    assert re.findall(r"learnt '(\S+)' from", daemon.log.read_text()) == [source.id for source in taught.sources]


@pytest.mark.long
@needs_recordings
@pytest.mark.parametrize(("case", "least"), [("st-helens", 0.85), ("sanetsch", 0.67)])
def test_from_no_templates_over_seedlink_and_through_kills(case, least, tmp_path):
    """The reference of sanetsch lists many events twice, which caps the share; see docs/accuracy.md."""
    (config := tmp_path / "config.yaml").write_text(
        f"{(DATA / case / 'config.yaml').read_text()}\nlearn: {{enabled: true}}\n"
    )
    data, state = DATA / case / "waveforms", tmp_path / "state"
    inside("replay", config, "--data", data, "--state", tmp_path / "replayed", "--out", tmp_path / "expected")
    windows = len(open_index(tmp_path / "replayed").codes)
    with served(tmp_path, data, "--speed", "max") as url:
        flags = (
            "--state",
            state,
            "--source",
            url,
            "--metrics",
            ":0",
            "--start",
            format_time(Archive([data]).start_ns - 10**9),
        )
        for share in (0.02, 0.25, 0.5, 0.75):
            with running(tmp_path / f"log{share}", "run", config, *flags) as daemon:
                wait_for(lambda least=share * windows: daemon.metrics()["wavehash_remembered_windows"] >= least, 900)
        with running(tmp_path / "log", "run", config, *flags) as daemon:
            wait_for(lambda: is_settled(daemon, windows), 900)
            daemon.stop()
    inside("export", state, "--format", "jsonl", "--out", tmp_path / "live")
    assert sources_of(state) == sources_of(tmp_path / "replayed")
    assert ids(read_lines(tmp_path / "live")) == ids(read_lines(tmp_path / "expected"))
    result = score(DATA / case, tmp_path / "live")
    print(len(sources_of(state)), result)
    templates = len(read_rows(DATA / case / "catalog.csv"))
    found = result.recall * result.new_events + result.templates * templates
    assert found >= least * (result.new_events + templates)
    assert result.precision >= 0.93
