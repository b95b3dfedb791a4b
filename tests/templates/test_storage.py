import io
import zipfile
from dataclasses import replace

import numpy as np
import pytest

from detector import InputError, load_library
from detector.templates.storage import save_library


def rewritten(source, target, name, change):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        for member in old.namelist():
            new.writestr(member, change(old.read(member)) if member == name else old.read(member))
    return target


def test_loading_and_saving_gives_the_same_bytes(site, library):
    file = io.BytesIO()
    save_library(library, file)
    assert file.getvalue() == site.templates.read_bytes()


def test_damage_is_noticed(site, tmp_path):
    content = site.templates.read_bytes()
    at = content.index(b"waveform.npy") + 5000
    for damaged in (b"", b"id,time\n", content[:-100], content[:at] + b"1234" + content[at + 4 :]):
        (tmp_path / "library").write_bytes(damaged)
        with pytest.raises(InputError, match="library: not a template library, or a damaged one"):
            load_library(tmp_path / "library")


def test_a_newer_format_is_named(site, tmp_path):
    newer = rewritten(
        site.templates, tmp_path / "l", "manifest.json", lambda text: text.replace(b'"version": 4', b'"version": 99')
    )
    with pytest.raises(InputError, match="library format 99 needs a newer wavehash"):
        load_library(newer)


def test_pickled_arrays_are_refused(site, tmp_path):
    pickled = io.BytesIO()
    np.save(pickled, np.array([None]))
    with pytest.raises(InputError, match="allow_pickle"):
        load_library(rewritten(site.templates, tmp_path / "l", "code.npy", lambda _: pickled.getvalue()))


@pytest.mark.parametrize("name", ["channel", "offset", "first_trace"])
@pytest.mark.parametrize("change", [lambda a: a - 1, lambda a: a + 10**6, lambda a: a[1:]])
def test_indices_that_would_lead_a_kernel_astray_are_refused(library, tmp_path, name, change):
    with (tmp_path / "l").open("wb") as file:
        save_library(replace(library, **{name: change(getattr(library, name))}), file)
    with pytest.raises(InputError, match="damaged library"):
        load_library(tmp_path / "l")


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_large_member_is_checked(library, tmp_path, order):
    background = np.random.default_rng(0).integers(0, 2**64, (250_000, len(library.channels)), np.uint64)
    with (tmp_path / "c").open("wb") as file:
        save_library(replace(library, background=background, background_live=background > 0), file)
    np.save(member := io.BytesIO(), np.asarray(background, order=order))
    path = rewritten(tmp_path / "c", tmp_path / "l", "background.npy", lambda _: member.getvalue())
    assert np.array_equal(load_library(path, threads=2).background, background)
    content = bytearray(path.read_bytes())
    content[content.index(b"background.npy") + 9_000_000] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match=r"Bad CRC-32 for file 'background\.npy'"):
        load_library(path, threads=2)
