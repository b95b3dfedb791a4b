"""This module runs every search setting on the same data, and compares each with the exhaustive matched filter."""

import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from detector.analysis.search_quality.recall import Reference
from detector.core.config.file import override
from detector.core.config.schema import Config
from detector.core.datatypes.timebase import to_ns
from detector.search.hash_only.extent import searched_whole
from detector.search.replay.replay import Replay
from detector.search.replay.replay_matches import ReplayMatches
from detector.templates.library import Library
from detector.waveforms.files.archive import Archive

FORMAT_VERSION = 1
_SHORTLISTS = (2, 8, 32, 128)
_SHARES = (0.2, 0.05, 0.01, 0.002)


@dataclass(frozen=True)
class SettingResult:
    """A setting's result holds the recall and the cost of one run, and the configuration keys that made it."""

    setting: str
    keys: dict[str, object]
    detections: int
    recall: float | None
    recall_by_chance: float | None  # This is the recall of correlating as many pairs, picked at random.
    extra: int  # This counts the detections that the exhaustive filter lacks.
    share_correlated: float
    cpu_seconds: float


@dataclass(frozen=True)
class Evaluation:
    """An evaluation holds the exhaustive filter's catalogue, and the result of each search setting against it."""

    reference: Reference
    outcomes: list[SettingResult]  # The exhaustive filter's result comes first.

    def to_dict(self) -> dict[str, Any]:
        new = self.reference.new
        return {
            "v": FORMAT_VERSION,
            "new_events": len(new),
            "median_ncc": float(np.median([found.ncc for found in new])) if new else None,
            "median_templates_matched": float(np.median(self.reference.templates_matched)) if new else None,
            "settings": [asdict(outcome) for outcome in self.outcomes],
        }

    def table(self) -> str:
        """Return the results as a text table for the terminal, with one row for each setting."""
        facts = self.to_dict()
        lines = ["The exhaustive filter found no new event, so there is no recall to measure. Try more data."]
        if facts["new_events"]:
            lines = [
                "The exhaustive filter found {new_events} new events. The median one has ncc {median_ncc:.2f}"
                " and matches {median_templates_matched:g} templates.".format(**facts)
            ]
        lines += ["", f"{'Setting':24} Recall  By chance  Extra  Pairs correlated  CPU seconds  Speed-up"]
        for row in self.outcomes:
            recall, chance = ("-" if share is None else f"{share:.3f}" for share in (row.recall, row.recall_by_chance))
            cost = f"{row.cpu_seconds:11.2f}  {self.outcomes[0].cpu_seconds / row.cpu_seconds:8.1f}"
            lines.append(
                f"{row.setting:24} {recall:>6}  {chance:>9}  {row.extra:5}  {row.share_correlated:16.2%}  {cost}"
            )
        return "\n".join(lines)


def settings(config: Config, library: Library) -> dict[str, dict[str, object]]:
    """Return the search settings to compare: for each setting's name, the configuration keys that it changes."""
    cascade: dict[str, object] = {"search.mode": "cascade", "search.keep": None}
    shorter = [n for n in _SHORTLISTS if n != config.search.shortlist and not searched_whole(len(library.ids), n)]
    return {
        "exhaustive": cascade | {"search.mode": "exhaustive"},
        "cascade": cascade,
        **{f"cascade, shortlist {n}": cascade | {"search.shortlist": n} for n in reversed(shorter)},
        **{f"keep {share}": cascade | {"search.keep": share} for share in _SHARES},
        "paper": cascade | {"search.mode": "paper"},
    }


def evaluate(
    config: Config,
    library: Library,
    archive: Archive,
    span_ns: tuple[int | None, int | None],
    on_progress: Callable[[str, float], object],
) -> Evaluation:
    """Replay the archive within `span_ns` under each search setting, and measure the recall and the CPU time.

    `on_progress` is called with a setting's name and the share of that setting's run that has just been done.
    """
    reference, outcomes = None, []
    for name, keys in settings(config, library).items():
        replay = Replay.of(override(config, keys), library, archive, *span_ns)
        began = time.process_time()  # The timing starts only now, because a setting's first use compiles its kernels.

        def on_read(size_bytes: int, name: str = name, total: int = replay.size_bytes) -> None:
            on_progress(name, size_bytes / total)

        if reference is None:
            replayed = ReplayMatches.take(replay, on_read)
            reference, found = Reference(replayed, to_ns(config.detection.min_separation)), replayed.detections
        else:
            found = list(replay.run(on_read))
        seconds, summary = time.process_time() - began, replay.detector.summary()
        share = summary["pairs_correlated"] / max(1, summary["pairs"])
        recall, extra = reference.compare(found)
        outcomes.append(
            SettingResult(name, keys, len(found), recall, reference.by_chance(share), extra, share, seconds)
        )
    assert reference
    return Evaluation(reference, outcomes)
