"""This module notices a channel whose sign has been reversed since the templates were cut."""

import logging
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace

from detector.core.datatypes.detection import Detection, Trace

log = logging.getLogger(__name__)

_RECENT, _OFTEN = 8, 3  # A channel counts as reversed if 3 of its last 8 windows are inverted.
_PROOF = 0.9  # A single correlation of this size, positive or negative, settles a channel's sign.


class PolarityWatch:
    """A polarity watch follows a series of detections, and keeps the set of channels whose sign seems reversed.

    One event may have the opposite sign at a station because of its mechanism, but a reversed channel keeps having the
    opposite sign.
    """

    def __init__(self, *, warns: bool = True) -> None:
        self._warns = warns
        # For each channel's recent windows, this holds the window's ncc divided by the detection's, and
        # `Trace.inverted`.
        self._recent: dict[str, deque[tuple[float, bool]]] = {}
        self.reversed: set[str] = set()

    def watching(self, detections: Iterable[Detection]) -> Iterator[Detection]:
        """Yield the detections without the picks of reversed channels, and warn when a channel becomes reversed."""
        for found in detections:
            for trace in found.traces if found.ncc > 0 else ():
                self._see(found, trace)
            traces = (trace._replace(picks=()) if trace.channel in self.reversed else trace for trace in found.traces)
            yield replace(found, traces=tuple(traces)) if self.reversed else found

    def distrusted(self, detections: Iterable[Detection]) -> Iterator[set[str]]:
        """Yield for each detection the channels of opposite polarity, whose picks would be half a period off.

        Those are the channels that seem reversed for good, and those whose sign is opposite in that one event.
        """
        for found in self.watching(detections):
            yield self.reversed | {trace.channel for trace in found.traces if trace.inverted}

    def _see(self, found: Detection, trace: Trace) -> None:
        recent = self._recent.setdefault(trace.channel, deque(maxlen=_RECENT))
        if trace.ncc >= _PROOF and not trace.inverted:
            recent.clear()
            self.reversed.discard(trace.channel)
        recent.append((trace.ncc / found.ncc, trace.inverted))
        shares, inverted = zip(*recent, strict=True)
        # Weak events are never clearly inverted, but then the channel keeps correlating negatively.
        against = len(shares) == _RECENT and sum(shares) <= -_RECENT / 2 and sorted(shares)[-_OFTEN] < 0
        if (trace.ncc <= -_PROOF or sum(inverted) >= _OFTEN or against) and trace.channel not in self.reversed:
            self.reversed.add(trace.channel)
            log.log(
                logging.WARNING if self._warns else logging.DEBUG,
                "%s seems to have the opposite sign to the templates', as in %s. That costs detections, and it"
                " gives no picks; to turn it back, list it under channels.flip",
                trace.channel,
                found.id,
            )
