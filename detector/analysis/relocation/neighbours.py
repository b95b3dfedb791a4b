"""This module measures differential times on the waveforms, between each detection and several nearby templates.

The times against one template all share the errors of that template's noise and mechanism. With several templates,
those errors average out.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
import scipy.spatial

from detector.analysis.relocation.links import Node, Pairing, PairingBuilder, node_of
from detector.analysis.repeats.families import shared_traces
from detector.analysis.repeats.matched import Matched
from detector.analysis.repeats.polarity import PolarityWatch
from detector.catalog.event import PHASES
from detector.core.config.schema import Config
from detector.core.datatypes.arrays import F32, I64
from detector.core.datatypes.place import LocalProjection
from detector.search.kernels.lags import around, best_lags, network_correlation
from detector.search.lags import lag_radius, lag_windows
from detector.templates.library import Library
from detector.waveforms.files.archive import Archive

# Of the 150 templates nearest to a detection's template, the 10 that correlate best are used.
_NEAREST, _BEST = 150, 10
_LEAST_SHARE = 0.5  # A template is used only if it exceeds this share of the best template's correlation.
_MOST_MOVEOUT = 256  # A trace is left out if its moveout differs from the detection's by more than this many samples.

_Times = list[tuple[str, str, float, float | None]]


def measured_pairing(
    matched: Matched, config: Config, archive: Archive, least_ncc: float, on_detection: Callable[[], object]
) -> Pairing:
    """Measure each detection's differential times against the nearby templates that it correlates with best.

    The waveforms are cut from the archive. Times with a correlation below `least_ncc` are rejected. `on_detection` is
    called after each detection, to show progress.
    """
    library, builder = matched.library, PairingBuilder(matched.library.name, least_ncc)
    located = np.flatnonzero(np.isfinite(library.place).all(axis=1))
    nodes = {number: node for number in located.tolist() if (node := _node(library, number))}
    timed = bool(np.isfinite(library.arrival).any())
    if nodes and timed:
        places = [node.place for node in nodes.values()]
        tree, measure = scipy.spatial.KDTree(LocalProjection(places[0]).km(places)), _NeighbourTimes(library)
        distrusted = list(PolarityWatch().distrusted(matched.detections))
        for row, cut in matched.cuts(config, archive, measure.lead, library.waveform.shape[1] + 2 * measure.lead):
            if (template := int(matched.templates[row])) in nodes:
                node = node_of(matched.detections[row], nodes[template])
                builder.link(node, nodes[template], [])
                nearest = tree.query(
                    tree.data[np.searchsorted(located, template)], [*range(1, min(_NEAREST, tree.n) + 1)]
                )
                others = [other for other in located[nearest[1]].tolist() if nodes[other] != node]
                for other, times, trust in measure(template, others, cut):
                    builder.link(node, nodes[other], [t for t in times if t[0] not in distrusted[row]], trust)
            else:
                builder.unlocated += 1
            on_detection()
    elif nodes:
        builder.number(next(iter(nodes.values())))
    return builder.build(timed=timed)


def _node(library: Library, number: int) -> Node | None:
    place, size = library.place_of(number), float(library.magnitude[number])
    known = None if math.isnan(size) else size
    return (
        Node(library.ids[number], int(library.event_ns[number]), place, known, None, library.magnitude_types[number])
        if place
        else None
    )


class _NeighbourTimes:
    """This class measures the differential times between a detection's waveforms and the library's templates."""

    def __init__(self, library: Library) -> None:
        self._library, self._radius = library, lag_radius(library.conditioning)
        self.lead = _MOST_MOVEOUT + 2 * self._radius
        self._rate = library.conditioning.sampling_rate
        # These are the samples from the template's event time to the start of each trace.
        self._starts = library.delay_ns[library.template_of_trace] * self._rate / 1e9 + library.offset

    def __call__(self, template: int, others: list[int], cut: F32) -> Iterator[tuple[int, _Times, float]]:
        """Yield the best-correlating templates among `others`, each with its differential times and a weight.

        The weight is the square of that template's correlation over the best template's. `cut` holds the waveforms of a
        detection of `template`, from `lead` samples before each window.
        """
        library, length, aligned = self._library, self._library.waveform.shape[1], []
        for other in others:
            rows, traces, starts = self._align(template, other)
            values = network_correlation(library.waveform[traces], around(cut, rows, starts, length, self._radius))
            aligned.append((float(values.max()), other, rows, traces, starts + int(values.argmax()) - self._radius))
        aligned.sort(key=lambda entry: -entry[0])
        for ncc, other, rows, traces, starts in aligned[:_BEST]:
            if ncc > _LEAST_SHARE * aligned[0][0]:
                samples = around(cut, rows, starts, length, self._radius)
                lags = best_lags(library.waveform[traces], samples, lag_windows(library, traces), self._radius)[:, 1:]
                later = self._starts[library.traces(template)][rows] + starts - self.lead - self._starts[traces]
                seconds, names = (later[:, None] + lags[..., 2]) / self._rate, library.channel[traces]
                places = np.argwhere(np.isfinite(seconds)).tolist()
                times: _Times = [
                    (library.channels[names[n]], PHASES[p], seconds[n, p], lags[n, p, 1]) for n, p in places
                ]
                yield other, times, (ncc / aligned[0][0]) ** 2

    def _align(self, template: int, other: int) -> tuple[I64, I64, I64]:
        """Line up the template `other` with the waveforms that were cut for a detection of `template`.

        Return the rows of the cut, the other template's traces on the same channels, and the sample of the cut at which
        each of those traces starts.
        """
        detected, traces = shared_traces(self._library, template, other)
        moveout = self._library.offset[traces] - self._library.offset[detected]
        moveout -= np.sort(moveout)[len(moveout) // 2] if len(moveout) else 0
        near = abs(moveout) <= _MOST_MOVEOUT
        return detected[near] - self._library.first_trace[template], traces[near], self.lead + moveout[near]
