"""This module makes detections of a known geometry, without waveforms."""

from dataclasses import replace

import numpy as np

from detector import Detection
from detector.core.datatypes.detection import Pick, Trace
from detector.core.datatypes.place import LocalProjection, Place
from detector.core.datatypes.timebase import parse_time, to_ns

PLANE, SPEEDS = LocalProjection(Place("geographic", 35.0, -117.0, 0)), {"P": 6.0, "S": 3.5}
SENSORS = {"AAA": (15, 0, 0), "BBB": (-15, 1, 0), "CCC": (0, 14, 0), "DDD": (1, -16, 0), "EEE": (9, 9, 0)}
START_NS, HYPOCENTRE = parse_time("2020-12-31T23:00:00.004Z"), np.array([0, 0, 8.0])


def travel(km, station, phase):
    return float(np.linalg.norm(np.array(SENSORS[station]) - km)) / SPEEDS[phase]


def repeat(seconds, offset=(0.05, 0, 0), stations=SENSORS, phases="PS", ncc=0.8, at=HYPOCENTRE, **fields):
    """Return a detection `offset` km from its template, which lies at `at`. Each phase has a separate window."""
    time_ns, traces = START_NS + to_ns(seconds), []
    for station in stations:
        for phase in phases:
            own = round(travel(at + offset, station, phase), 6)
            pick = Pick(phase, time_ns + to_ns(own), ncc, round(own - travel(at, station, phase), 6), False)
            traces.append(Trace(f"XX.{station}..HHZ", 0.7, 0.7, 0, 0.1, (pick,), phase))
    known = {"template": "first", "template_time_ns": START_NS, "location": PLANE.place(at), "traces": tuple(traces)}
    known |= {"magnitude": 1.5, "relative_magnitude": -1.0, "magnitude_type": "ML"}
    return Detection(time_ns=time_ns, ncc=0.7, hamming=3, channels=len(traces), **known | fields)


def itself():
    return replace(repeat(0, (0, 0, 0), ncc=1.0, magnitude=2.5, relative_magnitude=0.0), ncc=1.0)


def with_picks(found, change):
    """Return the detection with changed picks. `change` takes a trace's number and pick, and gives the new fields."""
    traces = [t._replace(picks=(t.picks[0]._replace(**change(n, t.picks[0])),)) for n, t in enumerate(found.traces)]
    return replace(found, traces=tuple(traces))


def written(folder, detections, stations=SENSORS):
    """Write the detections to the file `found` in the folder, with the files `config` and `stations` beside it."""
    places = {name: PLANE.place(np.array(SENSORS[name])) for name in stations}
    rows = "".join(f"{name},{place.first},{place.second},0\n" for name, place in places.items())
    (folder / "stations").write_text(f"station,latitude,longitude,elevation\n{rows}")
    (folder / "config").write_text(
        "sampling_rate: 100\nband: [2, 12]\ntemplate: {before: 0, length: 8}\n"
        "detection: {threshold: 0.3, min_separation: 3, min_channels: 4}\nmedium: {p_speed: 6, s_speed: 3.5}\n"
    )
    (folder / "found").write_text("".join(f"{found.to_json()}\n" for found in detections))
    return folder / "found"
