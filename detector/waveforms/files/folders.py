"""The waveform files that paths, folders and patterns stand for."""

import glob
import logging
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from detector.core.datatypes.timebase import DAY_NS, parse_time
from detector.core.io.errors import InputError

log = logging.getLogger(__name__)


def _natural(path: Path) -> list[str]:
    """So that part2 comes before part10."""
    return [part.zfill(30) if part.isdigit() else part for part in re.split(r"(\d+)", str(path))]


def files_in(paths: Sequence[Path]) -> Iterator[Path]:
    """Each file once: patterns expanded, and folders searched in depth and through links."""
    seen: set[Path] = set()
    stack = [found for path in paths for found in _expanded(path)][::-1]
    while stack:
        path = stack.pop()
        if (real := Path(os.path.realpath(path))) in seen:
            continue
        seen.add(real)
        if os.path.isdir(path):
            try:
                stack += sorted(path.iterdir(), key=_natural, reverse=True)
            except OSError as error:
                raise InputError(f"{path}: cannot be read: {error.strerror}") from None
        elif os.path.isfile(path) or (path in paths and not os.path.exists(path)):
            yield path
        else:
            log.warning("%s: skipped: not a regular file", path)


def _expanded(path: Path) -> list[Path]:
    if os.path.lexists(path) or not re.search(r"[*?[]", str(path)):
        return [path]
    if not (found := sorted(map(Path, glob.glob(str(path), recursive=True)), key=_natural)):
        raise InputError(f"{path}: no file matches this pattern")
    return found


def lies_outside(path: Path, span_ns: tuple[int | None, int | None]) -> bool:
    """Whether a day file of an SDS tree lies well outside the span, so that it need not be opened."""
    if not (named := re.fullmatch(r".+\.[A-Z]\.(19\d\d|20\d\d)\.(\d{3})", path.name)):
        return False
    day_ns, (start_ns, end_ns) = parse_time(f"{named[1]}-01-01") + (int(named[2]) - 1) * DAY_NS, span_ns
    return (start_ns is not None and day_ns + 2 * DAY_NS < start_ns) or (
        end_ns is not None and day_ns - DAY_NS > end_ns
    )
