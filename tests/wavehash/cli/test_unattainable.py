"""Settings that would be ignored, or could never be met, are refused or warned of."""

import json
import re
from dataclasses import replace

import pytest

import wavehash
from detector.analysis.search_quality.comparison import settings
from detector.core.config.file import load_config, override
from detector.waveforms.files import mseed
from tests.support import inside, read_lines, read_rows


def changed(site, folder, changes):
    values = wavehash.load_config(site.config, changes).model_dump(mode="json", exclude_none=True)
    (folder / "config.yaml").write_text(json.dumps(values))
    return folder / "config.yaml"


def searching(site, folder, keys):
    others = re.sub(r"(?m)^search:.*\n", "", site.config.read_text())
    (folder / "config.yaml").write_text(f"{others}search: {{{keys}}}\n")
    return folder / "config.yaml"


def replay(site, config, *flags, status=0):
    return inside("replay", config, "--data", site.present, "--out", config.with_name("out"), *flags, status=status)


@pytest.mark.parametrize(
    ("search", "refusal"),
    [
        ("hash: false, keep: 0.1", "keep lets the hash choose the templates, but hash is false"),
        ("hash: false, shortlist: 2", "shortlist lets the hash choose the templates, but hash is false"),
    ],
)
def test_a_limit_of_the_search_that_would_be_ignored(site, tmp_path, search, refusal):
    config = searching(site, tmp_path, search)
    said = replay(site, config, "--templates", site.templates, status=2)
    assert re.search(rf"config.yaml: line \d+: search: {refusal}", said)
    with pytest.raises(wavehash.InputError, match=refusal):
        wavehash.detect(config, site.templates, site.present)


def test_the_flag_keep_does_not_use_a_hash_that_the_file_forbids(site, tmp_path):
    config = searching(site, tmp_path, "hash: false")
    assert "but hash is false" in replay(site, config, "--templates", site.templates, "--keep", 0.1, status=2)


@pytest.mark.parametrize("flags", [("--mode", "exhaustive"), ("--keep", 1)])
def test_a_flag_displaces_the_files_shortlist(site, replayed, tmp_path, flags):
    replay(site, searching(site, tmp_path, "shortlist: 1"), "--templates", site.templates, *flags)
    assert [one["time"] for one in read_lines(tmp_path / "out")] == [one["time"] for one in replayed]


@pytest.mark.parametrize("search", ["keep: 1, shortlist: 1", "mode: exhaustive, shortlist: 1"])
def test_a_shortlist_that_another_key_displaces_is_accepted(site, replayed, tmp_path, search):
    replay(site, searching(site, tmp_path, search), "--templates", site.templates)
    assert [one["time"] for one in read_lines(tmp_path / "out")] == [one["time"] for one in replayed]


def test_changes_in_python_never_turn_the_hash_on(site, tmp_path):
    with pytest.raises(wavehash.InputError, match="but hash is false"):
        wavehash.load_config(searching(site, tmp_path, "hash: false"), {"search.keep": 0.1})


@pytest.mark.parametrize("search", ["hash: false", "shortlist: 3", "keep: 0.3"])
def test_evaluate_can_try_all_its_settings_on_any_configuration(site, library, tmp_path, search):
    config = load_config(searching(site, tmp_path, search))
    tried = {name: override(config, keys).search for name, keys in settings(config, library).items()}
    assert (tried["cascade"].hash, tried["cascade"].shortlist) == (config.search.hash, config.search.shortlist)


@pytest.mark.parametrize(("key", "has"), [("min_channels", "5 channels"), ("min_stations", "5 stations")])
def test_learning_and_discovery_with_too_few_channels(site, tmp_path, key, has):
    config = changed(site, tmp_path, {f"detection.{key}": 6, "learn.enabled": True})
    refusal = f"present.mseed: has {has}, fewer than detection.{key}, which asks for 6"
    assert refusal in replay(site, config, status=2)
    assert refusal in inside("discover", config, "--data", site.present, "--out", tmp_path / "out", status=2)
    assert not (tmp_path / "out").exists()
    with pytest.raises(wavehash.InputError, match=refusal):
        wavehash.detect(config, None, site.present)


def test_learning_counts_only_the_channels_that_it_can_use(site, story, tmp_path):
    config = changed(site, tmp_path, {"detection.min_channels": 5, "learn.enabled": True})
    *others, last = story.present
    mseed.write(tmp_path / "slow.mseed", [*others, replace(last, rate=0.1, samples=last.samples[:30])])
    with pytest.raises(wavehash.InputError, match="has 4 channels, fewer than"):
        wavehash.detect(config, None, tmp_path / "slow.mseed")
    mseed.write(tmp_path / "other.mseed", [*others, replace(last, channel="XX.NEW..HHZ")])
    with pytest.raises(wavehash.InputError, match=r"on the channels of .*whlib: has 4 channels, fewer than"):
        wavehash.detect(config, site.templates, tmp_path / "other.mseed")


def test_discovery_confirms_no_pair_on_too_few_stations(site, story, tmp_path):
    """The fifth station stops after a second, so it is in the data but records no event."""
    *others, last = story.present
    later = [replace(packet, start_ns=others[0].end_ns) for packet in story.past[:4]]
    mseed.write(tmp_path / "data.mseed", [*others, *later, last.part(0, 100)])
    found = []
    for stations in (4, 5):
        config = changed(site, tmp_path, {"detection.min_stations": stations})
        inside("discover", config, "--data", tmp_path / "data.mseed", "--out", tmp_path / "out")
        found.append(len(read_rows(tmp_path / "out")))
    assert found[0] > found[1] == 0


def test_a_threshold_above_a_perfect_correlation(site, tmp_path):
    config, refusal = changed(site, tmp_path, {"detection.mad_multiple": 900}), "mad_multiple of 900 can never be met"
    assert refusal in replay(site, config, "--templates", site.templates)
    with pytest.warns(wavehash.DataWarning, match=refusal):
        wavehash.detect(config, site.templates, site.present)
    with pytest.warns(wavehash.DataWarning, match=refusal):
        wavehash.Detector(config, site.templates)
