"""A daemon whose state folder is taken away says so and ends."""

import shutil

import pytest

from detector import Detection
from detector.core.io.errors import RunError
from detector.core.io.sockets import Subscriber
from detector.daemon.announcer import Announcer
from detector.daemon.state.store import DATABASE, open_store, read_store
from tests.daemon.test_daemon import fed, send
from tests.support import ANY_PORT, split, wait_for

FIRST, SECOND = (Detection(time_ns=at, template="a", ncc=0.5, hamming=3, channels=2) for at in (1, 2))


def replace_with_a_copy(path):
    path.rename(moved := path.with_name("moved"))
    (shutil.copytree if moved.is_dir() else shutil.copy)(moved, path)


LOSSES = {
    "deleted": lambda path: shutil.rmtree(path) if path.is_dir() else path.unlink(),
    "moved": lambda path: path.rename(path.with_name("moved")),
    "replaced": replace_with_a_copy,
}


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("name", ["", DATABASE, f"{DATABASE}-wal", f"{DATABASE}-shm", "lock"])
def test_nothing_is_stored_or_announced_once_a_file_is_gone(name, loss, tmp_path):
    with open_store(tmp_path / "state") as store:
        announcer = Announcer(store, None)
        with store.transaction():
            store.add([FIRST])
        LOSSES[loss](tmp_path / "state" / name)
        with pytest.raises(RunError, match=f"state/?{name}.*: has been .*{loss}"):
            announcer.announce()
        with pytest.raises(RunError, match=loss), store.transaction():
            store.add([SECOND])
        assert announcer.detections == 0
    if name not in ("", DATABASE):
        assert [found.time_ns for found in read_store(tmp_path / "state")] == [1]


def test_a_restored_database_is_not_overwritten_by_the_log_of_the_old_one(tmp_path):
    with open_store(tmp_path / "backup") as store, store.transaction():
        store.add([FIRST])
    with open_store(tmp_path / "state") as store:
        with store.transaction():
            store.add([SECOND])
        (tmp_path / "backup" / DATABASE).rename(tmp_path / "state" / DATABASE)
        with pytest.raises(RunError, match="replaced"):
            Announcer(store, None).announce()
    assert [found.time_ns for found in read_store(tmp_path / "state")] == [1]


def test_backfill_notices_a_deletion_during_its_transaction(tmp_path):
    def write(guest):
        with guest.transaction():
            guest.add([FIRST])
            shutil.rmtree(tmp_path / "state")

    with (
        open_store(tmp_path / "state"),
        open_store(tmp_path / "state", as_guest=True) as guest,
        pytest.raises(RunError, match="deleted"),
    ):
        write(guest)


def test_an_idle_daemon_that_learns_exits_with_an_error(site, tmp_path):
    with fed(site, tmp_path, "learn: {enabled: true}") as (daemon, _):
        daemon.says("ready:")
        (tmp_path / "state").rename(tmp_path / "moved")
        assert daemon.popen.wait(30) == 1
    assert f"error: {tmp_path / 'state'}: has been deleted or moved" in daemon.log.read_text()
    assert "Traceback" not in daemon.log.read_text()
    assert not (tmp_path / "state").exists()


def test_a_daemon_publishes_nothing_from_a_deleted_folder(story, site, tmp_path):
    with (
        fed(site, tmp_path, flags=("--publish", ANY_PORT)) as (daemon, feed),
        Subscriber(daemon.says(r"publishing on (\S+)\n"), b"") as subscriber,
    ):
        wait_for(subscriber.connected)
        shutil.rmtree(tmp_path / "state")
        send(feed, split(story.present, 1000))
        assert daemon.popen.wait(30) == 1
        assert subscriber.message(0.1) is None
    assert "has been deleted or moved" in daemon.log.read_text()
