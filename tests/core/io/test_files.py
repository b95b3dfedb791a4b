import pytest

from detector.core.io.errors import InputError
from detector.core.io.files import write_whole


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (tmp_path / "out").write_text("old")

    def fail_midway():
        with write_whole(tmp_path / "out") as file:
            file.write(b"new")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fail_midway()
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"out": "old"}


def test_writes_through_a_link_and_makes_folders(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "new" / "out")
    with write_whole(tmp_path / "link") as file:
        file.write(b"new")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "new" / "out").read_bytes() == b"new"


def test_a_folder_is_refused_before_the_work(tmp_path):
    with pytest.raises(InputError, match="cannot be written"), write_whole(tmp_path):
        pytest.fail("the work began")
