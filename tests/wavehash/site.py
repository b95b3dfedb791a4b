"""This module turns the simulated scenario into ObsPy's objects and a user's files."""

from types import SimpleNamespace

import obspy
import pytest
from obspy.core.event import Event, Magnitude, Origin, Pick, WaveformStreamID

from detector.core.config.channels import SeedCodes
from detector.simulation.scenario import CONFIG
from tests.support import inside, read_lines


def stream_of(packets):
    return obspy.Stream(
        obspy.Trace(
            p.samples.copy(),
            SeedCodes.of(p.channel)._asdict()
            | {"starttime": obspy.UTCDateTime(ns=p.start_ns), "sampling_rate": p.rate},
        )
        for p in packets
    )


def catalog_of(events):
    def event(known):
        picks = [
            Pick(time=obspy.UTCDateTime(ns=at), waveform_id=WaveformStreamID(*station), phase_hint="P")
            for station, at in known.picks_ns.items()
        ]
        origin = Origin(time=obspy.UTCDateTime(ns=known.time_ns), latitude=46.2, longitude=7.3, depth=4000)
        sizes = [Magnitude(mag=1.5, magnitude_type="ML")]
        return Event(resource_id=f"smi:local/{known.id}", origins=[origin], picks=picks, magnitudes=sizes)

    return obspy.Catalog([event(known) for known in events])


@pytest.fixture(scope="session")
def user(story, tmp_path_factory):
    """Write the files that the docstrings name, and run the commands on them."""
    folder = tmp_path_factory.mktemp("user")
    config, catalog, library, found = (folder / n for n in ("site.yaml", "catalog.xml", "site.whlib", "found.jsonl"))
    past, present = folder / "january.mseed", folder / "february.mseed"
    config.write_text(CONFIG)
    catalog_of(story.catalog).write(catalog, "QUAKEML")
    stream_of(story.past).write(past, "MSEED")
    stream_of(story.present).write(present, "MSEED")
    inside("templates", "build", config, "--catalog", catalog, "--data", past, "--out", library)
    inside("replay", config, "--templates", library, "--data", present, "--out", found)
    assert len(read_lines(found)) == 8
    return SimpleNamespace(
        folder=folder, config=config, catalog=catalog, library=library, past=past, present=present, found=found
    )
