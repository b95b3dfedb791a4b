"""This module simulates records for the learner's tests, and runs the learner on them."""

import numpy as np

from detector.learning.database import open_learnt_database
from detector.simulation.network import Quake, SimulatedNetwork
from detector.simulation.scenario import CONFIG
from detector.waveforms.files import mseed
from tests.support import MS, T0, inside, read_lines

LEARNING = f"{CONFIG}learn: {{enabled: true}}\n"
SOURCES = [0, 1, 0, 2, 1, 0, 1, 0, 3, 3, 0, 3]  # Source 2 never repeats, and source 3 starts late.
SAMPLES = 5000 * len(SOURCES) + 9000


def swarm(seed=0, sources=SOURCES):
    rng = np.random.default_rng(seed)
    quakes = [
        Quake(5000 * n + int(rng.integers(1000, 3000)), source, np.exp(rng.uniform(1, 3)), rng.uniform(0.8, 0.98))
        for n, source in enumerate(sources)
    ]
    return SimulatedNetwork(5, max(sources) + 1, seed).record(T0, 5000 * len(sources) + 9000, quakes), quakes


def time_of(quake):
    return T0 + quake.sample * 10 * MS


def quake_at(time_ns, quakes):
    return next(quake for quake in quakes if -1000 * MS < time_ns - time_of(quake) < 5000 * MS)


def sources_of(state):
    with open_learnt_database(state) as database:
        return database.sources()


def replay(folder, packets, *flags, config=LEARNING):
    """Replay the packets with learning, and return the learnt sources and the detections."""
    folder.mkdir(exist_ok=True)
    mseed.write(folder / "data", packets)
    (folder / "config.yaml").write_text(config)
    files = "--data", folder / "data", "--state", folder / "state", "--out", folder / "out"
    inside("replay", folder / "config.yaml", *files, *flags)
    return sources_of(folder / "state"), read_lines(folder / "out")
