from types import SimpleNamespace

import pytest

from tests.learning.stories import replay, swarm


@pytest.fixture(scope="session")
def taught(tmp_path_factory):
    """Simulate a swarm, and run a replay that learns its sources."""
    folder, (packets, quakes) = tmp_path_factory.mktemp("taught"), swarm()
    sources, found = replay(folder, packets)
    files = {"config": folder / "config.yaml", "data": folder / "data", "state": folder / "state"}
    return SimpleNamespace(packets=packets, quakes=quakes, sources=sources, found=found, **files)
