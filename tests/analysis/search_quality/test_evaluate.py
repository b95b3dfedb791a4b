import json

import numpy as np
import pytest

from detector.analysis.search_quality import hash_quality
from detector.analysis.search_quality.recall import pair_up
from detector.waveforms.files.archive import Archive
from tests.support import detect, make_config, split, wavehash


def evaluated(site, data, out):
    result = wavehash("evaluate", site.config, "--templates", site.templates, "--data", data, "--out", out)
    assert (out / "evaluation.png").read_bytes().startswith(b"\x89PNG")
    return result.stdout, json.loads((out / "evaluation.json").read_text())


def test_each_setting_is_measured_against_the_exhaustive_filter(story, site, library, tmp_path):
    table, figures = evaluated(site, site.present, tmp_path)
    rows = {row["setting"]: row for row in figures["settings"]}
    assert (figures["v"], figures["new_events"], figures["median_templates_matched"]) == (1, 8, 1)
    assert (rows["exhaustive"]["recall"], rows["cascade"]["recall"], rows["exhaustive"]["share_correlated"]) == (
        1,
        1,
        1,
    )
    scarce = rows["keep 0.01"]
    assert scarce["recall"] == len(detect(make_config(search__keep=0.01), library, split(story.present, 500))) / 8 < 1
    assert scarce["recall_by_chance"] == pytest.approx(scarce["share_correlated"], rel=0.3)
    assert all(f"\n{name} " in table for name in [*rows, "paper", "cascade, shortlist 2"])


@pytest.mark.long
def test_data_without_new_events_is_said_to_have_none(site, tmp_path):
    table, figures = evaluated(site, site.past, tmp_path)
    assert "found no new event" in table
    assert {row["recall"] for row in figures["settings"]} == {None}


def test_pairs_are_one_to_one_and_nearest_first():
    assert pair_up([0, 10, 100], [7, 12, 300], 10) == {1: 1, 0: 0}
    assert pair_up([0, 10], [9], 10) == {1: 0}


def test_a_code_drifts_from_its_template_as_the_window_slides(story, site, library):
    own = detect(make_config(), library, split(story.past, 500))
    distances = hash_quality.shift_stability(make_config(), library, Archive([site.past]), own).mean(axis=0)
    at = dict(zip(hash_quality.SHIFTS, distances, strict=True))
    assert max(at[0], at[-256]) + 5 < min(at[768], library.calibration.mean)


def test_pairs_of_templates_have_their_distance_and_correlation(library):
    pairs = hash_quality.template_pairs(library)
    assert (len(pairs.averaged), len(pairs.by_channel)) == (45, 225)
    distance = (int(library.code[5, 2]) ^ int(library.code[0, 2])).bit_count()
    correlation = np.correlate(library.waveform[5], library.waveform[0], "full").max()
    assert pairs.by_channel[0] == pytest.approx([distance, correlation], abs=1e-5)
