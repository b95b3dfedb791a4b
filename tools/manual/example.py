"""This module simulates the pictures' example, one template and three repeats, and runs wavehash on it."""

from functools import cache
from typing import NamedTuple

import obspy
from obspy.core.event import Event, Origin, Pick, WaveformStreamID

import wavehash
from detector.core.config.channels import SeedCodes
from detector.core.datatypes.packet import Packet
from detector.core.datatypes.timebase import DAY_NS, parse_time
from detector.simulation.network import RATE, Quake, SimulatedNetwork
from detector.waveforms.conditioning.bandpass import Bandpass

THRESHOLD = 0.25
_BAND, _STATIONS = (2.0, 15.0), 6
_PAST_NS = parse_time("2024-01-01T00:00:00Z")
_KNOWN = Quake(3000, 0, 8.0)
_REPEATS = [Quake(500, 0, 1.7, 0.97), Quake(2200, 0, 0.7, 0.97), Quake(3900, 0, 0.3, 0.97)]


class Example(NamedTuple):
    """An example holds a template, the data that was searched, and the detections."""

    template: obspy.Stream
    origin: obspy.UTCDateTime  # This is the origin time of the template's event.
    filtered: obspy.Stream  # This is the continuous data after the band-pass.
    detections: wavehash.Detections


@cache
def example() -> Example:
    network, origin = SimulatedNetwork(_STATIONS, 1, seed=3), obspy.UTCDateTime(ns=_PAST_NS) + _KNOWN.sample / RATE
    picks = [
        Pick(time=obspy.UTCDateTime(ns=at_ns), waveform_id=WaveformStreamID(*codes), phase_hint="P")
        for codes, at_ns in network.picks_ns(_PAST_NS, _KNOWN).items()
    ]
    config = wavehash.load_config(
        {
            "sampling_rate": RATE,
            "band": _BAND,
            "template": {"before": 0.5, "length": 5},
            "detection": {"threshold": THRESHOLD, "min_separation": 3, "min_channels": _STATIONS},
        }
    )
    catalog = obspy.Catalog([Event(origins=[Origin(time=origin)], picks=picks)])
    library = wavehash.build_library(config, catalog, _stream(network.record(_PAST_NS, 60_000, [_KNOWN])))
    data = _stream(network.record(_PAST_NS + DAY_NS, 5600, _REPEATS))
    detections = wavehash.detect(config, library, data)
    for trace in data:
        trace.data = Bandpass(_BAND, RATE)(trace.data.astype(float))
    return Example(next(iter(library.values())), origin, data, detections)


def _stream(packets: list[Packet]) -> obspy.Stream:
    header = {"starttime": obspy.UTCDateTime(ns=packets[0].start_ns), "sampling_rate": RATE}
    return obspy.Stream([obspy.Trace(one.samples, header | SeedCodes.of(one.channel)._asdict()) for one in packets])
