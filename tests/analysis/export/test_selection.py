"""Choosing detections after the search, and telling new events from the templates' own."""

from dataclasses import replace

import pytest

import wavehash
from detector import Detection
from detector.core.datatypes.timebase import NS, format_time
from detector.daemon.state.store import open_store
from detector.daemon.web.detection_cache import DetectionCache
from detector.pages.report.run import ReportedRun
from detector.waveforms.files import mseed
from tests.support import T0, inside, read_lines

FOUND = [
    Detection(time_ns=T0 + n * NS, template=name, ncc=ncc, hamming=0, channels=3, magnitude=magnitude)
    for n, (name, ncc, magnitude) in enumerate([("a", 0.3, 0.0), ("b", 0.5, 1.0), ("a", 0.7, 2.0), ("c", 0.9, None)])
]


@pytest.fixture
def export(tmp_path):
    wavehash.Detections(FOUND).save(tmp_path / "found.jsonl")
    arguments = "export", tmp_path / "found.jsonl", "--format", "jsonl", "--out", tmp_path / "out"
    return lambda *flags, status=0: inside(*arguments, *flags, status=status)


@pytest.mark.filterwarnings("ignore::wavehash.DataWarning")
@pytest.mark.parametrize(
    ("conditions", "kept"),
    [
        ({}, [0, 1, 2, 3]),
        ({"threshold": 0.5}, [1, 2, 3]),
        ({"min_magnitude": 0}, [0, 1, 2]),
        ({"min_magnitude": -0.5, "max_magnitude": 1}, [0, 1]),
        ({"start": format_time(T0 + NS), "end": format_time(T0 + 3 * NS)}, [1, 2]),
        ({"template_ids": "a", "threshold": 0.4}, [2]),
    ],
)
def test_the_command_and_the_api_choose_the_same(export, tmp_path, conditions, kept):
    export(*(word for key, value in conditions.items() for word in (f"--{key.replace('_', '-')}", value)))
    ids = [FOUND[number].id for number in kept]
    assert [line["id"] for line in read_lines(tmp_path / "out")] == ids
    assert [found.id for found in wavehash.Detections(FOUND).select(**conditions)] == ids


def test_what_a_condition_cannot_judge_or_could_never_meet_is_named(export):
    assert "left out 1 detection without a magnitude" in export("--max-magnitude", 5)
    assert "no detection was made by these templates: typo" in export("--template-ids", "a", "typo")
    assert "cannot be 9.0" in export("--threshold", 9, status=2)
    assert "no magnitude lies from 2.0 to 1.0" in export("--min-magnitude", 2, "--max-magnitude", 1, status=2)
    assert "is not before the end" in export("--start", "2024-02-02", "--end", "2024-02-01", status=2)


def test_a_higher_threshold_gives_what_a_new_search_would(site):
    def search(threshold):
        config = wavehash.load_config(site.config, {"detection.threshold": threshold, "search.shortlist": None})
        return wavehash.detect(config, site.templates, site.present)

    low = search(0.1)
    for threshold in (0.12, 0.55):
        chosen = low.select(threshold=threshold)
        assert [(one.id, one.ncc) for one in chosen] == [(one.id, one.ncc) for one in search(threshold)]
        assert 0 < len(chosen) < len(low)


def test_a_perfect_repeat_is_a_new_event(site, story, tmp_path):
    """The recording that the templates were cut from comes twice."""
    later = [replace(packet, start_ns=packet.start_ns + 86_400 * NS) for packet in story.past]
    mseed.write(tmp_path / "data", [*story.past, *later])
    arguments = "--templates", site.templates, "--data", tmp_path / "data", "--out", tmp_path / "out"
    assert "10 new events, and 10 templates that found themselves" in inside("replay", site.config, *arguments)
    found, cache = wavehash.load_detections(tmp_path / "out"), DetectionCache()
    with open_store(tmp_path / "state") as store:
        with store.transaction():
            store.add(list(found))
        cache.follow(store)
    for events in (ReportedRun.of(found, None).events, cache.held[1]):
        assert events.is_template.tolist() == [True] * 10 + [False] * 10
