"""Damage to the learner's files costs only the damaged part, and never the search."""

import io
import logging
import shutil
import sqlite3
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np
import pytest

from detector import load_config, load_library
from detector.core.datatypes.timebase import format_time
from detector.core.io.errors import InputError
from detector.daemon.announcer import Announcer
from detector.daemon.learning import learning_in
from detector.daemon.pipeline import Pipeline
from detector.daemon.state.spool import Spool
from detector.daemon.state.store import open_store
from detector.hashing.encoder import SHIPPED, unpack
from detector.learning.discovery.index import open_index
from detector.learning.learner_files import open_learner_files, stored_templates
from detector.search.search import Search
from detector.templates.storage import save_library
from tests.daemon.bench import AMPLE
from tests.learning.stories import sources_of
from tests.learning.test_daemon import Bench, ids
from tests.support import T0, inside, read_lines, split

CODES, SPARE, DATABASE = "codes.whidx", "codes.whidx.head", "learnt.sqlite"
MIDDLE = 40_000  # By this sample, two of the swarm's three sources have been learnt.
ROW_BYTES, PAGE_BYTES = 48, 4096
NEWER = "format 9 needs a newer wavehash"
GARBAGE = np.random.default_rng(0).bytes(PAGE_BYTES)


@pytest.fixture(scope="module")
def halfway(taught, tmp_path_factory):
    """Return the state folder of a daemon that has had the first half of the swarm."""
    bench = Bench(load_config(taught.config), tmp_path_factory.mktemp("halfway") / "state")
    with bench.stack:
        bench.take(split([packet.part(0, MIDDLE) for packet in taught.packets], 700))
        bench.settle()
    assert sources_of(bench.state) == taught.sources[:2]
    return bench.state


@pytest.fixture
def state(halfway, tmp_path):
    return shutil.copytree(halfway, tmp_path / "state")


def rows_start(path):
    content = path.read_bytes()
    return (
        -(-(40 + int.from_bytes(content[24:32], "little") + int.from_bytes(content[32:40], "little")) // 64) * 64 + 64
    )


def overwrite(path, offset, content):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(content)


def cut(path, size):
    path.write_bytes(path.read_bytes()[:size])


def as_of_the_last_release(path):
    """Remove an index's checksum and spare head, since an earlier release wrote neither."""
    overwrite(path, rows_start(path) - 56, bytes(56))
    path.with_name(SPARE).unlink(missing_ok=True)
    return path


def misplace_rows(path):
    start = rows_start(path)
    overwrite(path, start + 40 * ROW_BYTES, path.read_bytes()[start:][: 5 * ROW_BYTES])


TO_CODES = {
    "short": lambda path: cut(path, -100),
    "zeroed rows": lambda path: overwrite(path, rows_start(path) + 500, bytes(1024)),
    "garbled rows": lambda path: overwrite(path, rows_start(path) + 500, GARBAGE[:1024]),
    "garbled first rows": lambda path: overwrite(path, rows_start(path), GARBAGE[:100]),
    "zeroed last rows": lambda path: overwrite(path, path.stat().st_size - 512, bytes(512)),
    "misplaced rows": misplace_rows,
    "high count": lambda path: overwrite(path, rows_start(path) - 64, b"\xff" * 8),
    "low count": lambda path: overwrite(path, rows_start(path) - 64, (3).to_bytes(8, "little")),
    "zeroed head": lambda path: overwrite(path, 0, bytes(PAGE_BYTES)),
    "changed band": lambda path: path.write_bytes(path.read_bytes().replace(b"[2.0,", b"[3.0,", 1)),
    "garbled weights": lambda path: overwrite(path, 400_000, GARBAGE[:64]),
    "zeroed from encoder to rows": lambda path: overwrite(path, rows_start(path) - 512, bytes(1024)),
    "empty": lambda path: cut(path, 0),
    "missing": lambda path: path.unlink(),
    "old and short": lambda path: cut(as_of_the_last_release(path), -100),
    "old with a zeroed head": lambda path: overwrite(as_of_the_last_release(path), 0, bytes(PAGE_BYTES)),
    "old with a zeroed encoder": lambda path: overwrite(as_of_the_last_release(path), 150, bytes(PAGE_BYTES)),
}
TO_DATABASE = {
    "zeroed head": lambda path: overwrite(path, 0, bytes(PAGE_BYTES)),
    "garbled sources": lambda path: overwrite(path, PAGE_BYTES, GARBAGE),
    "garbled index": lambda path: overwrite(path, 4 * PAGE_BYTES, GARBAGE),
    "short": lambda path: cut(path, -2 * PAGE_BYTES),
    "garbled template": lambda path: overwrite(path, path.stat().st_size - 2000, GARBAGE[:100]),
    "empty": lambda path: cut(path, 0),
    "missing": lambda path: path.unlink(),
}
QUICK = "short", "garbled rows", "low count", "zeroed head", "garbled weights", "missing", "old with a zeroed encoder"


def kinds(table):
    return [pytest.param(kind, marks=() if kind in QUICK else pytest.mark.long) for kind in table]


def errors(caplog):
    return [record.getMessage() for record in caplog.records if record.levelno == logging.ERROR]


def check_the_rest(bench, taught, caplog, name):
    """Feed in the rest of the swarm, and check that the daemon reports the damage and ends as if there was none."""
    bench.take(split([packet.part(MIDDLE, 10**6) for packet in taught.packets], 700))
    assert bench.settle() == ids(taught.found)
    assert sources_of(bench.state) == taught.sources
    found, expected = open_index(bench.state), open_index(taught.state)
    assert found.encoder == expected.encoder
    spare = len(found.codes) - len(expected.codes)  # A new file may begin with a few more rows, which have no codes.
    assert np.array_equal(found.codes, np.pad(expected.codes, ((spare, 0), (0, 0))))
    assert found.hops(np.array([spare])) == expected.hops(np.array([0]))
    assert bench.learning.readings()["learning_errors"] == len(errors(caplog)) > 0
    assert all(str(bench.state / name) in message for message in errors(caplog))
    bench.kill()
    assert bench.learning.readings()["learning_errors"] == 0


@pytest.mark.parametrize("kind", kinds(TO_CODES))
def test_damaged_codes_are_repaired_from_the_spool_at_the_start(kind, state, taught, caplog):
    TO_CODES[kind](state / CODES)
    bench = Bench(load_config(taught.config), state)
    with bench.stack:
        assert len(bench.pipeline.search.library.ids) == 2
        check_the_rest(bench, taught, caplog, CODES)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        *((CODES, kind) for kind in ("short", "zeroed rows", "missing")),
        *((DATABASE, kind) for kind in ("garbled template", "empty", "missing")),
        ("learnt.lock", "missing"),
    ],
)
def test_files_that_are_damaged_under_the_daemon_are_repaired(name, kind, state, taught, caplog):
    bench = Bench(load_config(taught.config), state)
    with bench.stack:
        bench.settle()
        (TO_CODES if name == CODES else TO_DATABASE)[kind](state / name)
        bench.take([], 3600 * (kind == "garbled template"))  # Templates are verified once an hour.
        check_the_rest(bench, taught, caplog, name)


def test_without_waveforms_only_the_damaged_rows_are_lost_and_an_archive_restores_them(state, taught, tmp_path):
    whole, config = np.array(open_index(state).codes), load_config(taught.config)
    shutil.rmtree(state / "spool")
    for archive in ([], [taught.data]):
        overwrite(state / CODES, rows_start(state / CODES) + 20 * ROW_BYTES, GARBAGE[: 3 * ROW_BYTES])
        bench = Bench(config, state, archive)
        with bench.stack:
            bench.take(
                split([packet.part(MIDDLE + 700 * len(archive), MIDDLE + 1400) for packet in taught.packets], 700)
            )
            bench.settle()
        codes = open_index(state).codes[: len(whole)]
        assert np.flatnonzero((codes != whole).any(axis=1)).tolist() == ([] if archive else [20, 21, 22])
        assert archive or not codes[20:23].any()


@pytest.mark.parametrize(
    ("kind", "left"),
    [
        ("zeroed head", 2),
        pytest.param("garbled index", 2, marks=pytest.mark.long),
        ("garbled template", 1),
        pytest.param("short", 1, marks=pytest.mark.long),
        ("garbled sources", 2),
        pytest.param("empty", 0, marks=pytest.mark.long),
        ("missing", 0),
    ],
)
def test_a_damaged_database_is_kept_and_its_whole_templates_are_searched_for(kind, left, state, taught, caplog):
    TO_DATABASE[kind](state / DATABASE)
    damaged = (state / DATABASE).read_bytes() if (state / DATABASE).exists() else b""
    names = [source.id for source in taught.sources[:left]]
    assert [template.ids[0] for template in stored_templates(state)] == names
    bench = Bench(load_config(taught.config), state)
    with bench.stack:
        assert (bench.pipeline.search.library.ids if bench.pipeline.search else []) == names
        assert [str(state / DATABASE) in message for message in errors(caplog)] == [True]
        bench.take(split([packet.part(MIDDLE, 10**6) for packet in taught.packets], 700))
        bench.settle()
        assert bench.learning.readings()["learning_errors"] == 1
    # Some of the sources have been learnt again.
    assert [source.id for source in sources_of(state)] == [source.id for source in taught.sources]
    assert [path.read_bytes() for path in state.glob(f"{DATABASE}.damaged-*")] == [damaged] * bool(damaged)


def test_no_damaged_page_of_the_database_keeps_it_from_opening(halfway, taught, tmp_path):
    config, size = load_config(taught.config), (halfway / DATABASE).stat().st_size
    for offset in [*range(0, 12 * PAGE_BYTES, PAGE_BYTES // 2), *range(12 * PAGE_BYTES, size, 3 * PAGE_BYTES)]:
        state = shutil.copytree(halfway, tmp_path / "state", ignore=shutil.ignore_patterns("spool*", "detections*"))
        overwrite(state / DATABASE, offset, GARBAGE[: PAGE_BYTES // 2])
        with open_learner_files(state, config, None, durable=False) as files:
            assert {source for source in files.database.sources() if source.events} <= set(taught.sources)
            assert len(files.templates()) == files.database.count
        with open_learner_files(state, config, None, durable=False) as files:
            assert not files.damage
        shutil.rmtree(state)


def test_templates_whose_encoder_is_lost_are_coded_again(state, taught):
    before = stored_templates(state)
    with closing(sqlite3.connect(state / DATABASE)) as database, database:
        for template in before:  # Inverted codes stand for those of another encoder.
            save_library(replace(template, code=~template.code, encoder=b""), file := io.BytesIO())
            database.execute("UPDATE templates SET library = ? WHERE id = ?", [file.getvalue(), template.ids[0]])
    as_of_the_last_release(state / CODES).unlink()
    read = stored_templates(state)
    with open_learner_files(state, load_config(taught.config), None) as files:
        assert files.index.encoder == SHIPPED.read_bytes()
    for templates in (read, stored_templates(state)):
        assert all(unpack(new.code ^ old.code).mean() < 0.05 for new, old in zip(templates, before, strict=True))


@pytest.mark.parametrize(("name", "offset"), [(CODES, 16), (DATABASE, 63)])
def test_files_of_a_newer_release_pause_learning_and_the_search_goes_on(name, offset, state, taught, tmp_path, caplog):
    config, library = load_config(taught.config), tmp_path / "own.whlib"
    inside("learnt", "export", taught.state, "--out", library)
    overwrite(state / name, offset, b"\x09")
    newer = (state / name).read_bytes()
    with ExitStack() as stack:
        store = stack.enter_context(open_store(state))
        pipeline = Pipeline(Search(config, load_library(library)), Spool(state, AMPLE), store, 0.0)
        learning = stack.enter_context(learning_in(state, pipeline, Announcer(store, None), (), 0.0))
        pipeline.take(split([packet.part(MIDDLE, 10**6) for packet in taught.packets], 700), 0.0)
        while pipeline.search_live(0.0, last=True) or pipeline.search_again(0.0, hurry=True) or learning.step(0.0):
            pass
        assert ids(found.to_dict() for found in store.in_time_order()) == ids(taught.found)
        assert errors(caplog) == [f"learning pauses for 30 s: {state / name}: {'index ' * (name == CODES)}{NEWER}"]
        assert (state / name).read_bytes() == newer

        overwrite(state / name, offset, b"\x02" if name == CODES else b"\x01")
        while learning.step(60.0):
            pass
        assert learning.readings()["learning_errors"] == 1
        assert learning.readings()["remembered_windows"] == len(open_index(taught.state).codes)


def test_other_settings_are_still_refused(state, taught):
    config = load_config(taught.config).model_copy(update={"hop_samples": 256})
    with pytest.raises(InputError, match="hop_samples"):
        Bench(config, state)


@pytest.mark.parametrize("kind", ["short", "garbled rows", "zeroed head"])
def test_search_and_discover_read_what_is_whole(kind, taught, tmp_path):
    state = shutil.copytree(taught.state, tmp_path / "state")
    inputs = taught.config, "--data", taught.data, "--index", state, "--out", tmp_path / "out"
    searching = "search", *inputs, "--time", format_time(taught.sources[-1].time_ns), "--candidates", 20
    inside(*searching)
    expected = ids(read_lines(tmp_path / "out"))
    TO_CODES[kind](state / CODES)
    damaged = (state / CODES).read_bytes()
    assert "only what is whole is used" in inside(*searching)
    assert ids(read_lines(tmp_path / "out")) == expected
    assert len(expected) >= 3
    assert "only what is whole is used" in inside("discover", *inputs)
    assert len((tmp_path / "out").read_text().splitlines()) > 3
    assert (state / CODES).read_bytes() == damaged


@pytest.mark.parametrize(
    ("name", "kind"), [(CODES, "old with a zeroed head"), (CODES, "missing"), (DATABASE, "zeroed head")]
)
def test_backfill_uses_the_templates_that_are_whole(name, kind, state, taught, tmp_path):
    with closing(sqlite3.connect(state / "detections.sqlite")) as database, database:
        (count,) = database.execute("SELECT count(*) FROM detections").fetchone()
        database.executescript("DELETE FROM detections; DELETE FROM searched;")
    (TO_CODES if name == CODES else TO_DATABASE)[kind](state / name)
    said = inside("backfill", taught.config, "--state", state, "--data", taught.data, "--start", format_time(T0))
    assert str(state / name) in said
    assert f"{count} new detections" in said
