"""This module finds out which of ObsPy's formats a file has."""

from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, Literal

from detector.core.io.silence import filters_held, silenced


def obspy_reader(
    kind: Literal["waveform", "event", "inventory"], path: Path, other_than: Collection[str] = ()
) -> tuple[str, Callable[[str], Any]] | None:
    """Return the name of a file's format and ObsPy's reader for that format, or None if no format fits.

    Formats in `other_than` are not tried. ObsPy's automatic detection is avoided, because it would unpickle the file,
    unpack archives, and treat the file's name as a pattern or a URL.
    """
    from obspy.core.util.base import ENTRY_POINTS
    from obspy.core.util.misc import buffered_load_entry_point

    with filters_held(), silenced():  # ObsPy's test for CMTSOLUTION uses `catch_warnings`.
        for name in (name for name in ENTRY_POINTS[kind] if name != "PICKLE" and name not in other_than):
            group = f"obspy.plugin.{kind}.{name}"
            try:
                if buffered_load_entry_point("obspy", group, "isFormat")(str(path)):
                    return name, buffered_load_entry_point("obspy", group, "readFormat")
            except Exception:  # Some of ObsPy's format checks raise on files of other formats.
                continue
    return None
