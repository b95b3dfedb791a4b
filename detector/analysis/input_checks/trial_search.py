"""This module searches a sample of the data, to report false detections and channels of reversed polarity."""

import math
from collections.abc import Iterator

from detector.analysis.input_checks.finding import Finding
from detector.analysis.repeats.polarity import PolarityWatch
from detector.analysis.search_quality.false_detections import Estimate, estimate
from detector.core.config.schema import Config, DetectionConfig
from detector.core.io.errors import counted, some
from detector.templates.library import Library
from detector.waveforms.files.archive import Archive

_DAY, _YEAR = 86_400.0, 365.25 * 86_400.0
_TOLERATED_SHARE = 0.1  # False detections beyond this share of the real events give a warning.
_FAR = 100  # An extrapolation to more than this many times the sample is called rough.


def check_search(config: Config, library: Library, archive: Archive) -> Iterator[Finding]:
    """Search a sample of the archive, and yield findings on reversed channels and the rate of false detections."""
    if not (found := estimate(config, library, archive)):
        yield Finding("error", "data: it has enough channels and stations for none of the library's templates")
        return
    watch = PolarityWatch(warns=False)
    if reversed_ := sorted({channel for _ in watch.watching(found.events) for channel in watch.reversed}):
        cause = f"the sign of {some(reversed_)} seems opposite to the templates'"
        yield Finding("warning", f"data: {cause}; to turn it back, list it under channels.flip")
    yield from _false_detections(found, config.detection, len(library.ids))


def _false_detections(found: Estimate, rules: DetectionConfig, templates: int) -> Iterator[Finding]:
    if not found.tail:
        cause = f"{_duration(found.seconds)} is too little data, or too full of events; give a longer record"
        yield Finding("ok", f"false detections: not estimated, because {cause}")
        return
    a_day, expected = found.a_second() * _DAY, found.a_second() * found.seconds / found.growth
    if found.tail.peaks[-1] > 1.02:
        amount = f"more than {_rounded(a_day)} a day"
    elif a_day * _YEAR / _DAY < 1:
        amount = "fewer than one a year"
    else:
        amount = f"about {_rounded(a_day)} a day"
    many = expected > max(1, _TOLERATED_SHARE * len(found.events))
    yield Finding("warning" if many else "ok", f"false detections: {amount} at {_setting(rules, 1)}")
    daily, yearly = (_setting(rules, found.level(1 / seconds), rounded=True) for seconds in (_DAY, _YEAR))
    yield Finding("ok", f"false detections: one a day at {daily}, and one a year at {yearly}")
    basis = (
        f"from {found.templates} of {counted(templates, 'template')}, reversed in time, on {_duration(found.seconds)}"
    )
    if found.seconds * _FAR < _DAY * found.growth:
        basis += "; the sample is far less than a day, so the figures are rough"
    yield Finding("ok", f"false detections: {basis}")


def _setting(rules: DetectionConfig, level: float, rounded: bool = False) -> str:
    """Return the configured detection thresholds as text for a message, such as "threshold 0.3 with mad_multiple 9".

    With `rounded`, the values are multiplied by the factor `level` and rounded up.
    """
    keys = []
    for key, value, digits in (("threshold", rules.threshold, 3), ("mad_multiple", rules.mad_multiple, 1)):
        if value:
            keys.append(f"{key} {math.ceil(value * level * 10**digits) / 10**digits if rounded else value:g}")
    return "no threshold below 1" if rounded and (rules.threshold or 0) * level >= 1 else " with ".join(keys)


def _rounded(count: float) -> str:
    return f"{float(f'{count:.2g}'):,.0f}" if count >= 10 else f"{count:.2g}"


def _duration(seconds: float) -> str:
    size, unit = next((one for one in ((3600, "h"), (60, "min")) if seconds >= 2 * one[0]), (1, "s"))
    return f"{seconds / size:.3g} {unit}"
