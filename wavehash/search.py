"""This module searches recordings or arriving data for a library's templates, and recordings for unknown repeats."""

import logging
from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime
from typing import TYPE_CHECKING, Any

import obspy

from detector.analysis.repeats.polarity import PolarityWatch
from detector.core.config.channels import is_chosen, renamed
from detector.core.datatypes import detection
from detector.core.io.errors import InputError, some
from detector.search import detector
from detector.search.replay.replay import Replay
from detector.templates.attainable import warn_of_unattainable_threshold
from detector.templates.edit import fitted
from detector.waveforms.data_centres.service import Scope
from detector.waveforms.files.archive import Archive
from wavehash.config import Settings, load_config
from wavehash.detections import Detections
from wavehash.inputs import Location, Recordings, check_within, packets_in, path_of, time_ns, waveforms_in
from wavehash.library import Library, Templates, templates_in
from wavehash.problems import reporting
from wavehash.tables import table_of
from wavehash.workflows.replay import archive_to_search, learn_templates, running

if TYPE_CHECKING:
    import pandas

log = logging.getLogger("detector.api")

_REASONS = {
    "late": "that came too late, more than max_latency behind another channel's or after a flush; push all channels of"
    " a stretch of time in one call, and the stretches in order",
    "overlap": "for times that already had samples; the first ones count",
    "not_finite": "that are NaN or infinite; they count as gaps",
    "fill": "of a dead channel or a filled gap, which keep one value; they count as gaps",
    "spike": "that are spikes; they were interpolated",
    "bad_rate": "whose sampling rate does not suit the band and sampling_rate",
    "bad_time": "whose time is impossible",
}


class _Drops:
    """This class warns of each kind of dropped data, and remembers the count that each last warning gave."""

    def __init__(self) -> None:
        self._told: dict[str, int] = {}

    def tell(self, summary: dict[str, Any], growth: int = 1) -> None:
        """Warn of each count of dropped data in `summary` that exceeds `growth` times the count last warned of.

        A `growth` above 1 keeps a live stream from warning often.
        """
        for key, unit in (("dropped_packets", "parts of traces"), ("dropped_samples", "samples")):
            for reason, count in summary[key].items():
                if reason != "unknown_channel" and count > growth * self._told.get(reason, 0):
                    log.warning("dropped %d %s %s", count, unit, _REASONS.get(reason, f"({reason})"))
                    self._told[reason] = count


@reporting
def detect(
    config: Settings,
    library: Templates | None,
    data: Recordings,
    *,
    start: obspy.UTCDateTime | datetime | str | None = None,
    end: obspy.UTCDateTime | datetime | str | None = None,
) -> Detections:
    """Search recordings for a library's templates. The result is that of the command `wavehash replay`.

    A `DataWarning` tells of dropped samples, of the library's channels that the data lacks, and of a channel whose sign
    seems reversed.

    Args:
        config: A `Config`, a dict of its keys, or the path of a YAML file.
        library: A `Library`, or the path of its file. With `learn.enabled`, the templates that the data teaches are
            searched for too, and it may be None. The result's `library` then holds the learnt templates as well.
        data: Raw, unfiltered recordings: a `Stream`, or whatever `--data` takes. Traces may have gaps, overlaps and any
            order, and need not be merged. Files are read in parts, so they may be larger than memory.
        start: Only detections from this time on are wanted. A data centre needs this, or a start in its query.
        end: Only detections before this time are wanted.

    Raises:
        InputError: An input cannot be read, the library does not fit the configuration, or the data has too few of its
            channels.
        OSError: A data centre does not answer.

    Examples:
        >>> wavehash.detect("site.yaml", "site.whlib", obspy.read("february.mseed"), end="2024-02-01T00:01:20")
        2 detections
        <Detection at 2024-02-01T00:00:... by ev..., ncc 0... on 5 windows>
        <Detection at 2024-02-01T00:0... by ev..., ncc 0... on 5 windows>
    """
    config, span_ns = load_config(config), (time_ns(start, "start"), time_ns(end, "end"))
    given = None if library is None and config.learn.enabled else templates_in(library)
    sources = waveforms_in(data, lambda: Scope(tuple(given.channels) if given else ()))
    known = given
    if config.learn.enabled:
        known, _ = learn_templates(config, given, Archive(sources, config, span_ns), span_ns)
    if not known:
        log.warning("nothing was searched for: no source repeats often enough in the data to be learnt")
        return Detections()
    templates = fitted(known, config)
    warn_of_unattainable_threshold(templates, config)
    replay = Replay.of(config, templates, archive_to_search(config, templates, sources, span_ns), *span_ns)
    with running(replay, bar_delay=2) as detections:
        found = Detections(detections)
    found.library = Library(known)
    _Drops().tell(replay.summary())
    return found


@reporting
def discover(
    config: Settings,
    data: Recordings,
    *,
    start: obspy.UTCDateTime | datetime | str | None = None,
    end: obspy.UTCDateTime | datetime | str | None = None,
    model: Location | None = None,
    index: Location | None = None,
    candidates: int = 10_000,
    allow: str | Iterable[str] = (),
) -> "pandas.DataFrame":
    """Find repeating events in recordings without any template, as the command `wavehash discover` does.

    The table has each event's `id`, `time` and `family`, and in `ncc` its correlation with the event most like it.
    `build_library` takes the table as its catalogue.

    Args:
        config: A `Config`, a dict of its keys, or the path of a YAML file. Its `template.phases` is ignored.
        data: Raw, unfiltered recordings: a `Stream`, or whatever `--data` takes.
        start: Only the data from this time on is used.
        end: Only the data before this time is used.
        model: The path of an encoder from `wavehash train`. By default the shipped one is used.
        index: A file from `wavehash index`, or a state folder, whose codes are used instead of encoding the data. It
            excludes `start`, `end` and `model`.
        candidates: How many of the most similar pairs of data windows are checked by correlation.
        allow: The kinds of signal to keep, which are otherwise rejected: any of "hum", "coda" and "noise".

    Raises:
        InputError: An input cannot be read, or the data has too few channels.

    Examples:
        >>> config, _, data, _ = wavehash.example_data()
        >>> events = wavehash.discover(config, data, candidates=200)
        >>> list(events.columns), len(events) > 2
        (['id', 'time', 'family', 'ncc'], True)
    """
    from wavehash.workflows.discover import discover_events

    settings, span_ns = load_config(config).without_phases(), (time_ns(start, "start"), time_ns(end, "end"))
    if index and (model or span_ns != (None, None)):
        raise InputError("an index has its own encoder and time span, so `index` excludes `model`, `start` and `end`")
    check_within(candidates, 1, 10**8, "candidates")
    allowed = {allow} if isinstance(allow, str) else set(allow)
    if unknown := sorted(allowed - {"hum", "coda", "noise"}):
        raise InputError(f"allow should hold 'hum', 'coda' or 'noise', not {unknown[0]!r}")
    found = discover_events(
        settings,
        Archive(waveforms_in(data, Scope), settings, span_ns),
        span_ns,
        model=path_of(model) if model else None,
        index=path_of(index) if index else None,
        most_pairs=int(candidates),
        allowed=allowed,
    )
    return table_of(found.rows(settings), {"id": "string", "family": "Int64"})


class Detector:
    """A detector searches data as it arrives, and returns each detection once that detection is certain.

    Use a detector from one thread at a time.

    However the data is cut into traces, the detections are those of `detect`. Only a channel that falls more than
    `max_latency` behind the others is not waited for. Its late samples are dropped, with a `DataWarning`.

    Args:
        config: A `Config`, a dict of its keys, or the path of a YAML file.
        library: A `Library`, or the path of its file.

    Raises:
        InputError: The library does not fit the configuration.

    Examples:
        >>> detector, found = wavehash.Detector("site.yaml", "site.whlib"), wavehash.Detections()
        >>> stream = obspy.read("february.mseed")
        >>> for second in range(0, 320, 10):
        ...     start = stream[0].stats.starttime + second
        ...     found += detector.push(stream.slice(start, start + 9.99))
        >>> found + detector.flush() == wavehash.detect("site.yaml", "site.whlib", stream)
        True
    """

    @reporting
    def __init__(self, config: Settings, library: Templates) -> None:
        self._config = load_config(config)
        templates = fitted(templates_in(library), self._config)
        warn_of_unattainable_threshold(templates, self._config)
        if self._config.learn.enabled:
            log.warning("a Detector keeps no past, so learn.enabled has no effect on it; detect and the daemon learn")
        self._detector, self._channels = detector.Detector(self._config, templates), templates.channels
        # This maps each channel id that has arrived to its id in the library, or to None if the library lacks it.
        self._names: dict[str, str | None] = {}
        self._polarity, self._drops, self._count = PolarityWatch(), _Drops(), 0

    @reporting
    def push(self, *data: obspy.Trace | obspy.Stream) -> Detections:
        """Take in raw data, and return the detections that it makes certain, in time order.

        Within one call, traces may have any length and order. From call to call they must go forward in time, with all
        channels together.

        Args:
            *data: Traces and streams. They are not changed, and may be changed or reused once the call has returned.

        Examples:
            >>> detector = wavehash.Detector("site.yaml", "site.whlib")
            >>> detector.push(obspy.read("february.mseed"))[0].sequence
            1
        """
        packets, channels = packets_in(data), self._config.channels
        names = {old: renamed(old, channels) for old in {packet.channel for packet in packets} - set(self._names)}
        self._names |= {old: new if new in self._channels else None for old, new in names.items()}
        if unknown := sorted({new for new in names.values() if is_chosen(new, channels)} - set(self._channels)):
            log.warning("dropped the data of %s, because the templates are on %s", some(unknown), some(self._channels))
        # The samples are copied, because the detector keeps the packets that lie behind a gap.
        own = [
            replace(packet, channel=name, samples=packet.samples.copy())
            for packet in packets
            if (name := self._names[packet.channel])
        ]
        own.sort(key=lambda packet: packet.start_ns)
        return self._finished(self._detector.push(*own), growth=10)

    @reporting
    def flush(self) -> Detections:
        """Search what is left as if the data ended here, and return the remaining detections.

        More data may follow, but an event at the cut keeps the detection that was made from its first part.

        Examples:
            >>> detector = wavehash.Detector("site.yaml", "site.whlib")
            >>> len(detector.push(obspy.read("february.mseed")) + detector.flush())
            8
        """
        return self._finished(self._detector.flush(), growth=1)

    def summary(self) -> dict[str, Any]:
        """Return counts of the work so far and of the dropped data, as in the file of `wavehash replay --summary`.

        Examples:
            >>> detector = wavehash.Detector("site.yaml", "site.whlib")
            >>> found = detector.push(obspy.read("february.mseed"))
            >>> detector.summary()["dropped_samples"]["late"]
            0
        """
        return self._detector.summary()

    def _finished(self, found: Iterable[detection.Detection], growth: int) -> Detections:
        """Number the detections, and warn of reversed channels and of dropped data."""
        numbered = [replace(one, sequence=n) for n, one in enumerate(self._polarity.watching(found), self._count + 1)]
        self._count += len(numbered)
        self._drops.tell(self.summary(), growth)
        return Detections(numbered)
