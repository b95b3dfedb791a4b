"""The other formats that ObsPy reads. Such a file is decoded whole."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from detector.core.datatypes.packet import Packet
from detector.core.datatypes.timebase import rate_of
from detector.core.io.obspy_plugins import obspy_reader
from detector.core.io.silence import silenced
from detector.waveforms.files.piece import Piece, whole_piece
from detector.waveforms.files.traces import is_signal, packets_of

MOST_BYTES = 2**31


def scan(path: Path) -> Iterator[Piece]:
    """Raises ValueError."""
    if (size := path.stat().st_size) > MOST_BYTES:
        raise ValueError(f"neither miniSEED nor SAC, and too large to try as another format ({size} bytes)")
    if not (found := obspy_reader("waveform", path, other_than=["WAV"])):
        raise ValueError("not a waveform file of any known format")
    yield from whole_piece(partial(_read, path, *found), size)


def _read(path: Path, name: str, read: Callable[[str], Any]) -> list[Packet]:
    try:
        with silenced():
            traces = read(str(path))
        if name == "SACXY":  # ObsPy 1.4 makes 249.99998 Hz of 0.004 s, and 1.5 rounds the interval to microseconds.
            for trace in traces:
                trace.stats.sampling_rate = _rate_of_text(float(trace.stats.sac.delta))
    except Exception as error:  # ObsPy raises many kinds.
        raise ValueError(f"not a valid {name} file: {error}") from None
    return [packet for number, trace in enumerate(filter(is_signal, traces), 1) for packet in packets_of(trace, number)]


def _rate_of_text(period: float) -> float:
    """Alphanumeric SAC prints seven digits of a float32 interval, so 0.03333334 s stands for 30 Hz."""
    rate = float(f"{rate_of(period):.6g}")
    return rate if abs(rate * period - 1) < 6e-7 else rate_of(period)
