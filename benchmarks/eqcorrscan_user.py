"""This script runs EQcorrscan as its users do. It runs in EQcorrscan's environment, and does not import wavehash.

The arguments are a folder with `catalog.xml` and `waveforms/`, and a folder for the outputs `tribe.tgz`, `party.tgz`
and `events.json`.
"""

import json
import sys
from pathlib import Path

import obspy
from eqcorrscan import Tribe
from obspy.core.event import Catalog, Pick, WaveformStreamID

BAND, RATE, LENGTH, PREPICK = (2.0, 12.0), 100.0, 4.0, 0.5
MADS, SEPARATION = 9.0, 3.0


def on_their_channels(catalog: Catalog, stream: obspy.Stream) -> Catalog:
    """Copy each P pick to the station's verticals and each S pick to the horizontals.

    EQcorrscan cuts a window only on the channel that a pick names.
    """
    for event in catalog:
        picks, event.picks = event.picks, []
        for pick in picks:
            for trace in stream.select(station=pick.waveform_id.station_code):
                if pick.phase_hint == ("P" if trace.id.endswith("Z") else "S"):
                    where = WaveformStreamID(seed_string=trace.id)
                    event.picks.append(Pick(time=pick.time, phase_hint=pick.phase_hint, waveform_id=where))
    return catalog


def main() -> None:
    case, out = map(Path, sys.argv[1:])
    stream = obspy.read(str(case / "waveforms" / "*")).merge()
    first, last = max(trace.stats.starttime for trace in stream), min(trace.stats.endtime for trace in stream)
    stream.trim(first, last)
    catalog = on_their_channels(obspy.read_events(str(case / "catalog.xml")), stream)
    tribe = Tribe().construct(
        method="from_meta_file",
        meta_file=catalog,
        st=stream.copy(),
        lowcut=BAND[0],
        highcut=BAND[1],
        samp_rate=RATE,
        filt_order=4,
        length=LENGTH,
        prepick=PREPICK,
        swin="all",
        process_len=int(last - first),
        parallel=False,
    )
    tribe.write(str(out / "tribe.tgz"))
    party = tribe.detect(
        stream, threshold=MADS, threshold_type="MAD", trig_int=SEPARATION, parallel_process=False, cores=1
    )
    party.decluster(SEPARATION)
    party.write(str(out / "party.tgz"), overwrite=True)
    events = [
        {
            "start_ns": found.detect_time.ns,  # This is the start of the earliest window.
            "ncc": float(found.detect_val / found.no_chans),
            "mads": float(MADS * found.detect_val / found.threshold),
        }
        for family in party
        for found in family
    ]
    (out / "events.json").write_text(json.dumps(sorted(events, key=lambda event: event["start_ns"])))


if __name__ == "__main__":
    main()
