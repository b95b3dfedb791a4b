import os
import sqlite3
import sys
from contextlib import closing
from dataclasses import replace

import pytest

from detector import Detection, InputError
from detector.core.io.errors import RunError
from detector.daemon.state.revision import Revision
from detector.daemon.state.store import DATABASE, open_store, read_store

EARLY, LATE = (Detection(time_ns=at, template="a'; --", ncc=0.5, hamming=3, channels=2) for at in (1, 2))


def test_reads_in_time_order_while_the_writer_is_open(tmp_path):
    with open_store(tmp_path / "odd ?#% name") as store:
        late, early = replace(LATE, sequence=1), replace(EARLY, sequence=2)
        with store.transaction():
            store.add([LATE, EARLY])
        assert list(read_store(tmp_path / "odd ?#% name")) == [early, late]


@pytest.mark.parametrize(
    ("pragma", "message"), [("user_version = 99", "format 99 needs a newer"), ("application_id = 1", "not a wavehash")]
)
def test_leaves_alone_a_database_that_is_not_its_own(tmp_path, pragma, message):
    with open_store(tmp_path), closing(sqlite3.connect(tmp_path / DATABASE)) as database:
        database.execute(f"PRAGMA {pragma}")
    with pytest.raises(InputError, match=message), open_store(tmp_path):
        pass
    with pytest.raises(InputError, match=message):
        list(read_store(tmp_path))


def test_a_transaction_that_fails_leaves_nothing(tmp_path):
    with open_store(tmp_path) as store:

        def write():
            with store.transaction():
                store.position_ns = 7
                store.add([EARLY, EARLY])

        with pytest.raises(RunError, match="cannot store detections"):
            write()
        assert (store.position_ns, list(read_store(tmp_path))) == (None, [])


def test_the_number_of_a_retracted_detection_is_not_given_again(tmp_path):
    with open_store(tmp_path) as store, store.transaction():
        store.add([EARLY])
        store.revise(Revision(replace(EARLY, sequence=1), None))
        store.add([LATE])
    assert [found.sequence for found in read_store(tmp_path)] == [2]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux names the file systems")
@pytest.mark.parametrize(
    ("kind", "warned"), [("nfs4", True), ("fuse.sshfs", True), ("ext4", False), ("fuseblk", False)]
)
def test_warns_of_a_network_file_system(kind, warned, tmp_path, caplog, monkeypatch):
    """Mounting needs root, so the kernel's table of mounts is replaced by one with the folder's device in it."""
    device = tmp_path.stat().st_dev
    (tmp_path / "mounts").write_text(
        "20 1 0:0 / / rw - cifs //server/share rw\n"
        f"21 20 {os.major(device)}:{os.minor(device)} / /a\\040b rw shared:1 - {kind} server:/export rw\n"
    )
    monkeypatch.setattr("detector.core.io.file_systems._MOUNTS", tmp_path / "mounts")
    with open_store(tmp_path / "state"):
        assert (f"{tmp_path / 'state'}: lies on a network file system ({kind})" in caplog.text) == warned
        assert len(caplog.records) == warned
