"""A state folder in which a released version has learnt templates still opens, and learning goes on from there.

That version replayed the simulated `earlier.mseed` with the library of `v3`, whose encoder is tiny, and wrote
`detections.jsonl`. It learnt two sources, and one of them was then removed. A third source has one event in
`earlier.mseed`. All three sources have events in `later.mseed`, which that version never saw.
"""

import shutil
from pathlib import Path

import pytest

from detector import load_library
from tests.support import inside, read_lines

LIBRARY = Path(__file__).with_name("v3") / "library.whlib"
KEPT, REMOVED = "learnt-20240301T000104.960000000Z", "learnt-20240301T000039.040000000Z"
THIRD = "learnt-20240301T000253.120000000Z"
FIRST_ROW_BYTE = 384  # The head of codes.whidx, its count of rows and its checksum lie before this byte.


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(Path(__file__).with_name("learnt-1"), tmp_path / "stored")


def listed(stored, *flags):
    return [line.split() for line in inside("learnt", "list", stored / "state", *flags).splitlines()[1:]]


def test_the_learnt_templates_are_listed(stored):
    assert listed(stored) == [[KEPT, "2024-03-01T00:02:33Z", "2", "0.95", "3"]]
    assert listed(stored, "--removed") == [[REMOVED, "2024-03-01T00:02:33Z", "2", "0.96", "3"]]


def test_an_exported_template_finds_what_it_found_then(stored):
    inside("learnt", "export", stored / "state", "--out", stored / "exported")
    exported = load_library(stored / "exported")
    assert (list(exported.ids), exported.encoder) == ([KEPT], load_library(LIBRARY).encoder)
    (stored / "plain.yaml").write_text((stored / "config.yaml").read_text().replace("true", "false"))
    inputs = "--templates", stored / "exported", "--data", stored / "earlier.mseed"
    inside("replay", stored / "plain.yaml", *inputs, "--out", stored / "out")
    found = read_lines(stored / "out")
    expected = [line for line in read_lines(stored / "detections.jsonl") if line["template"] == KEPT]
    assert len(found) == 2
    assert [(line["id"], line["hamming"]) for line in found] == [(line["id"], line["hamming"]) for line in expected]
    assert [line["ncc"] for line in found] == pytest.approx([line["ncc"] for line in expected], abs=1e-4)


def test_learning_goes_on_from_the_stored_codes(stored):
    """The third source can be learnt only by pairing a new event with one whose codes the released version stored."""
    codes = (stored / "state/codes.whidx").read_bytes()
    inputs = "--templates", LIBRARY, "--data", stored / "earlier.mseed", stored / "later.mseed"
    inside("replay", stored / "config.yaml", *inputs, "--state", stored / "state", "--out", stored / "out")
    assert [row[0] for row in listed(stored)] == [KEPT, THIRD]
    assert [row[0] for row in listed(stored, "--removed")] == [REMOVED]
    assert [line["template"] for line in read_lines(stored / "out")] == [KEPT, KEPT, THIRD, THIRD, KEPT]
    grown = (stored / "state/codes.whidx").read_bytes()
    assert len(grown) > len(codes)
    assert grown[FIRST_ROW_BYTE:].startswith(codes[FIRST_ROW_BYTE:])
    assert not list((stored / "state").glob("*damaged*"))
