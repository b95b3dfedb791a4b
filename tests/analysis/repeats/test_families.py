import pytest

from detector.core.datatypes.timebase import format_time
from detector.simulation.network import Quake, SimulatedNetwork
from detector.simulation.scenario import CONFIG
from detector.waveforms.files import mseed
from tests.support import MS, T0, inside, read_rows

SOURCES = [0, 1, 0, 2, 1, 0, 3]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("families")
    quakes = [Quake(2000 + 3000 * n, source, 8, 0.98) for n, source in enumerate(SOURCES)]
    mseed.write(folder / "data", SimulatedNetwork(5, 4, 0).record(T0, 24_000, quakes))
    (folder / "config").write_text(CONFIG)
    rows = [f"=e{n},{format_time(T0 + (quake.sample + 150) * 10 * MS)}\n" for n, quake in enumerate(quakes)]
    for name, own in (("all", rows), ("some", rows[:2] + rows[3:4])):
        (folder / "catalog").write_text(f"id,time\n{''.join(own)}")
        inside(
            "templates",
            "build",
            folder / "config",
            "--catalog",
            folder / "catalog",
            "--data",
            folder / "data",
            "--out",
            folder / name,
        )
    return folder


def families(folder, library, *flags):
    inside("families", folder / "config", "--templates", folder / library, *flags, "--out", folder / "out")
    return [row["family"] for row in read_rows(folder / "out")]


def test_templates_of_one_source_are_one_family(folder):
    assert families(folder, "all") == ["1", "2", "1", "", "2", "1", ""]
    assert read_rows(folder / "out")[0]["id"] == "'=e0"


def test_correlation_confirms_the_links(folder):
    assert families(folder, "all", "--distance", 64) == ["1"] * 7
    assert families(folder, "all", "--distance", 64, "--confirm", 0.8) == ["1", "2", "1", "", "2", "1", ""]
    assert families(folder, "all", "--confirm", 0.999) == [""] * 7


def test_detections(folder):
    data = "--data", folder / "data"
    inside("replay", folder / "config", "--templates", folder / "some", *data, "--out", folder / "found")
    assert families(folder, "some", "--detections", folder / "found", *data) == ["1", "2", "1", "", "2", "1"]
