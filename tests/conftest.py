from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

from detector import load_library
from detector.service.trial import prepare
from detector.simulation.scenario import SMALL_CONFIG, scenario
from detector.timebase import format_time
from tests.support import DATA, read_lines, wavehash

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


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
    wavehash("replay", site.config, "--templates", site.templates, "--data", site.present, "--out", out)
    assert len(read_lines(out)) == 8
    return read_lines(out)


@pytest.fixture(scope="session")
def case_library(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cases")

    def build(case):
        out, source = folder / case, DATA / case
        if not out.exists():
            inputs = "--catalog", next(source.glob("catalog.*")), "--data", source / "waveforms"
            wavehash("templates", "build", source / "config.yaml", *inputs, "--out", out)
        return out

    return build
