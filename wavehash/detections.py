"""This module holds a search's detections, and converts them for ObsPy, pandas, Matplotlib and files."""

import io
from collections.abc import Iterable, Sequence
from dataclasses import fields
from datetime import datetime
from typing import TYPE_CHECKING, Any, overload

import obspy

from detector.analysis.export.detection_files import write_jsonl
from detector.analysis.export.precision import NANOSECONDS, with_decimals
from detector.analysis.export.quakeml import write_quakeml
from detector.analysis.export.selection import Selection
from detector.analysis.relocation.locations import Locations
from detector.analysis.relocation.picks import best_picks
from detector.core.datatypes import detection
from detector.core.datatypes.place import KEYS
from detector.core.io.files import write_whole
from detector.core.io.silence import filters_held
from wavehash.inputs import Events, Location, catalog_file, path_of, time_ns
from wavehash.problems import reporting
from wavehash.workflows.detections import read_detections

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

    from wavehash.library import Library

_FIELDS = [field.name for field in fields(detection.Detection)]
_COLUMNS = {
    "id": "string",
    "time": "int64",
    "template": "string",
    "ncc": "float64",
    **dict.fromkeys(("hamming", "channels"), "int64"),
    "sequence": "Int64",
    **dict.fromkeys(("lag_mad", "amplitude_ratio", "relative_magnitude", "magnitude"), "float64"),
    "magnitude_type": "string",
}


class Detection(detection.Detection):
    """A detection is one event that matches a template.

    `to_dict()` and `to_json()` give every field, with those of each channel.

    Attributes:
        id: A name made of the time and the template, which is the same in every run.
        time: The event's time, which is its origin time if the template's is one.
        time_ns: The event's time in nanoseconds since 1970.
        template: The id of the template that matches best.
        ncc: The correlation coefficient with that template, as the mean over the windows that had data.
        channels: How many windows had data.
        amplitude_ratio: The event's amplitude over the template's.
        relative_magnitude: The logarithm of that ratio.
        magnitude: The template's magnitude plus the relative one, or None if the template has none.
        magnitude_type: The type of the template's magnitude, such as "ML".
        lag_mad: By how many seconds the channels' own best lags scatter.
        hamming: In how many bits the event's hash codes differ from the template's.
        sequence: The detection's number in its search, from 1.

    Examples:
        >>> first = wavehash.detect("site.yaml", "site.whlib", "january.mseed")[0]
        >>> first.template, round(first.ncc, 2), first.time.date
        ('ev01', 1.0, datetime.date(2024, 1, 1))
        >>> wavehash.Detection.from_json(first.to_json()) == first
        True
    """

    __slots__ = ()

    @property
    def time(self) -> obspy.UTCDateTime:
        return obspy.UTCDateTime(ns=self.time_ns)

    def __repr__(self) -> str:
        return f"<Detection at {self.time} by {self.template}, ncc {self.ncc:.3f} on {self.channels} windows>"


class Detections(Sequence[Detection]):
    """This sequence of detections can be indexed, sliced and added to another.

    Args:
        detections: Any detections, such as a selection from a search's.

    Attributes:
        library: The `Library` that `detect` searched for, with the templates that it has learnt if `learn.enabled` is
            set. It is None for detections that did not come straight from `detect`, such as a slice or a copy.

    Examples:
        >>> found = wavehash.detect("site.yaml", "site.whlib", "february.mseed")
        >>> strong = wavehash.Detections(one for one in found if one.ncc > 0.6)
        >>> 0 < len(strong) < len(found)
        True
    """

    def __init__(self, detections: Iterable[detection.Detection] = ()) -> None:
        self.library: Library | None = None
        self._found = [
            one if isinstance(one, Detection) else Detection(**{name: getattr(one, name) for name in _FIELDS})
            for one in detections
        ]

    def __reduce__(self) -> tuple[object, ...]:
        """Leave the library out of copies, because it may be large and may read its samples from an open file."""
        return Detections, (self._found,)

    def __len__(self) -> int:
        return len(self._found)

    @overload
    def __getitem__(self, index: int) -> Detection: ...
    @overload
    def __getitem__(self, index: slice) -> "Detections": ...
    def __getitem__(self, index: int | slice) -> "Detection | Detections":
        return Detections(self._found[index]) if isinstance(index, slice) else self._found[index]

    def __add__(self, other: Iterable[Detection]) -> "Detections":
        return Detections([*self, *other])

    def __radd__(self, other: Iterable[Detection]) -> "Detections":
        return Detections([*other, *self])

    def __eq__(self, other: object) -> bool:
        return self._found == list(other) if isinstance(other, Detections | list) else NotImplemented

    def __repr__(self) -> str:
        lines = [*map(repr, self)] if len(self) <= 10 else [*map(repr, self[:5]), "...", *map(repr, self[-5:])]
        return "\n".join([f"{len(self)} detection{'s' * (len(self) != 1)}", *lines])

    @reporting
    def select(
        self,
        *,
        threshold: float | None = None,
        min_magnitude: float | None = None,
        max_magnitude: float | None = None,
        start: obspy.UTCDateTime | datetime | str | None = None,
        end: obspy.UTCDateTime | datetime | str | None = None,
        template_ids: str | Iterable[str] | None = None,
    ) -> "Detections":
        """Return the detections that meet all the given conditions, as the flags of `wavehash export` choose them.

        Args:
            threshold: The least `ncc`. The result is that of a new search with this higher `detection.threshold`.
            min_magnitude: The least magnitude. With either bound, detections without a magnitude are left out, with a
                `DataWarning`.
            max_magnitude: The greatest magnitude.
            start: Only detections from this time on are kept.
            end: Only detections before this time are kept.
            template_ids: Only the detections of this template, or of these, are kept.

        Raises:
            InputError: The threshold is no correlation, or a lower bound lies above its upper bound.

        Examples:
            >>> found = wavehash.detect("site.yaml", "site.whlib", "february.mseed")
            >>> len(found.select(end="2024-02-01T00:01:20"))
            2
        """
        ids = [template_ids] if isinstance(template_ids, str) else template_ids
        selection = Selection(
            threshold=threshold,
            min_magnitude=min_magnitude,
            max_magnitude=max_magnitude,
            start_ns=time_ns(start, "start"),
            end_ns=time_ns(end, "end"),
            templates=None if ids is None else frozenset(ids),
        )
        return Detections(selection.chosen(self))

    @reporting
    def to_catalog(self, min_ncc: float = 0.5, *, locations: "Events | None" = None) -> obspy.Catalog:
        """Return the detections as ObsPy's events, the same as from `wavehash export --format quakeml`.

        An event has an origin at its template's place, if that has a latitude and a longitude. Otherwise only its picks
        give it a time. The event's comment holds the detection's time, template and correlation, as JSON. Times
        are rounded to the microsecond, unless the data was sampled faster than 10 kHz.

        Args:
            min_ncc: The least correlation that a phase needs at a station to give a pick.
            locations: The table from `relocate`, or a file of relocated events. An event that was relocated gets a
                second origin at its new time and place, which is the preferred one.

        Examples:
            >>> catalog = wavehash.detect("site.yaml", "site.whlib", "february.mseed").to_catalog()
            >>> len(catalog), catalog[0].preferred_origin().latitude
            (8, 46.2)
        """
        with catalog_file(locations, "the locations") as path:
            relocated = Locations(path) if path else None
        write_quakeml(relocated.checked(self) if relocated else self, file := io.BytesIO(), min_ncc, relocated)
        file.seek(0)
        catalog = obspy.read_events(file, format="QUAKEML")
        # ObsPy reads only microseconds, and writes no more unless a time's precision asks for it.
        for event, (found, decimals) in zip(catalog, with_decimals(self, None), strict=True):
            if decimals == NANOSECONDS:
                picks_ns = [pick.time_ns for _, pick in best_picks(found, min_ncc)] or [found.time_ns]
                for pick, at_ns in zip(event.picks, picks_ns, strict=False):
                    pick.time = obspy.UTCDateTime(ns=at_ns, precision=decimals)
                for origin in event.origins:
                    moved = relocated.of(found) if relocated and origin.method_id.id.endswith("/relocation") else None
                    origin.time = obspy.UTCDateTime(ns=(moved or found).time_ns, precision=decimals)
        return catalog

    def to_dataframe(self) -> "pandas.DataFrame":
        """Return a pandas table with a row for each detection and the columns of `wavehash export --format csv`.

        `time` is in UTC, to the nanosecond. The coordinates are those of the template.

        Examples:
            >>> table = wavehash.detect("site.yaml", "site.whlib", "february.mseed").to_dataframe()
            >>> len(table), list(table.columns[:4])
            (8, ['id', 'time', 'template', 'ncc'])
        """
        import pandas

        with filters_held():  # pandas uses `catch_warnings`.
            columns: dict[str, Any] = {
                name: pandas.Series([getattr(one, "time_ns" if name == "time" else name) for one in self], dtype=kind)
                for name, kind in _COLUMNS.items()
            }
            columns["time"], last = (
                pandas.to_datetime(columns["time"], unit="ns", utc=True),
                columns.pop("magnitude_type"),
            )
            places = [one.location.to_dict() if one.location else {} for one in self]
            for key in dict.fromkeys(key for place in places for key in place) or KEYS["geographic"]:
                columns[key] = pandas.Series([place.get(key) for place in places], dtype="float64")
            return pandas.DataFrame(columns | {"magnitude_type": last})

    def plot(self) -> "Figure":
        """Draw the detections' count, correlations and magnitudes against time.

        A notebook shows the figure by itself. A script can save it, or call `matplotlib.pyplot.show()`.

        Examples:
            >>> figure = wavehash.detect("site.yaml", "site.whlib", "february.mseed").plot()
            >>> figure.savefig("february.png")
        """
        from wavehash.figure import history

        return history(self)

    @reporting
    def save(self, path: Location) -> None:
        """Write the file that `wavehash replay` would, for the commands `report`, `relocate` and `export`.

        Args:
            path: The file's name, by custom ending in `.jsonl`. It gets one detection a line.

        Examples:
            >>> wavehash.detect("site.yaml", "site.whlib", "february.mseed").save("february.jsonl")
            >>> len(wavehash.load_detections("february.jsonl"))
            8
        """
        with write_whole(path_of(path)) as file:
            write_jsonl(self, file)


@reporting
def load_detections(path: Location) -> Detections:
    """Read the detections of a file or of a daemon's state folder.

    Args:
        path: A file from `Detections.save` or `wavehash replay`, or the state folder of `wavehash run`. The daemon may
            be running. A folder's detections come in time order.

    Raises:
        InputError: The file is missing or damaged, or the folder is no state folder.

    Examples:
        >>> wavehash.load_detections("found.jsonl")[:1]
        1 detection
        <Detection at 2024-02-01T00:00:... by ev..., ncc 0... on 5 windows>
    """
    return Detections(read_detections(path_of(path)))
