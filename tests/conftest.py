import compileall
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

from detector import load_library
from detector.core.datatypes.timebase import format_time
from detector.daemon.demo_process import prepare
from detector.simulation.scenario import SMALL_CONFIG, scenario
from tests.support import DATA, ROOT, inside, read_lines

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_configure():
    """With PYTHONDONTWRITEBYTECODE set, each of the tests' many processes would compile the source anew."""
    compileall.compile_dir(ROOT / "detector", quiet=2)


@pytest.fixture(scope="session")
def story():
    return scenario(stations=5, sources=10, repeats=8, seed=3)


@pytest.fixture(scope="session")
def site(story, tmp_path_factory):
    """The story as a user's files."""
    folder = tmp_path_factory.mktemp("site")
    prepare(story, folder, SMALL_CONFIG)
    rows = "".join(f"{event.id},{format_time(event.time_ns)}\n" for event in story.catalog)
    (folder / "catalog.csv").write_text(f"id,time\n{rows}")
    names = {"config": "yaml", "templates": "whlib", "past": "mseed", "present": "mseed", "catalog": "csv"}
    return SimpleNamespace(**{name: folder / f"{name}.{ending}" for name, ending in names.items()})


@pytest.fixture(scope="session")
def library(site):
    return load_library(site.templates)


@pytest.fixture(scope="session")
def replayed(site):
    out = site.config.with_name("replayed.jsonl")
    inside("replay", site.config, "--templates", site.templates, "--data", site.present, "--out", out)
    assert len(read_lines(out)) == 8
    return read_lines(out)


@pytest.fixture(scope="session")
def case_library(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cases")

    def build(case):
        out, source = folder / case, DATA / case
        if not out.exists():
            inputs = "--catalog", next(source.glob("catalog.*")), "--data", source / "waveforms"
            inside("templates", "build", source / "config.yaml", *inputs, "--out", out)
        return out

    return build


@pytest.fixture(scope="session")
def rig(tmp_path_factory):
    """A simulated specimen whose templates have locations, magnitudes and arrivals, and a replay of it."""
    folder = tmp_path_factory.mktemp("rig")
    sizes = "--templates", 400, "--hops", 1200, "--event-rate", 0.3
    inside("simulate", "--setting", "rig", *sizes, "--out", folder)
    names = {"config": "yaml", "templates": "whlib", "past": "mseed", "present": "mseed", "found": "jsonl"}
    names |= dict.fromkeys(("catalog", "stations", "truth"), "csv")
    files = SimpleNamespace(**{name: folder / f"{name}.{ending}" for name, ending in names.items()})
    inputs = "--catalog", files.catalog, "--stations", files.stations, "--data", files.past, files.present
    inside("templates", "build", files.config, *inputs, "--out", files.templates)
    inside("replay", files.config, "--templates", files.templates, "--data", files.present, "--out", files.found)
    return files
