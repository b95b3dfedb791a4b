import pytest

from detector.search.search import Search
from detector.simulation.scenario import scenario
from tests.daemon.bench import Bench
from tests.support import detect, make_config, make_library, split


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    """Return a search, twenty minutes of data in packets of five seconds, and the detections in that data."""
    story = scenario(stations=5, sources=10, repeats=30, seed=5)
    library = make_library(tmp_path_factory.mktemp("world"), make_config(), story.past, story.catalog)
    packets = split(story.present, 500)
    return Search(make_config(threads=1), library), packets, detect(make_config(), library, packets)


@pytest.fixture
def bench(world, tmp_path):
    with Bench(world[0], tmp_path / "state") as bench:
        yield bench
