import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from tests.support import ROOT, wavehash


def test_templates_info(site):
    output = " ".join(wavehash("templates", "info", site.templates, "--list").stdout.split())
    for fact in ("templates: 10", "band: [2, 15]", "XX.S05..HHZ in 10 templates", "5 channels ev10"):
        assert fact in output


@pytest.mark.parametrize("tool", ["feed", "replay", "train"])
def test_tools_are_the_commands(tool):
    assert os.access(ROOT / "tools" / tool, os.X_OK)
    assert (
        subprocess.check_output([sys.executable, ROOT / "tools" / tool, "-h"], text=True) == wavehash(tool, "-h").stdout
    )


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """Build a wheel, and return the folder into which it is unpacked."""
    folder = tmp_path_factory.mktemp("wheel")
    shutil.copytree(ROOT, folder / "source", ignore=shutil.ignore_patterns(".*", "build", "*.egg-info", "__pycache__"))
    build = sys.executable, "-m", "build", "-wnx", "-o", folder, folder / "source"
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        wheel.extractall(folder / "installed")
    return folder / "installed"


@pytest.mark.parametrize("package", ["detector", "wavehash"])
def test_the_wheel_has_every_file_of_the_packages(installed, package):
    def files(root):
        paths = (path.relative_to(root) for path in (root / package).rglob("*") if path.is_file())
        return {path for path in paths if "__pycache__" not in path.parts}

    assert files(installed) == files(ROOT)


def test_the_demo_finds_the_planted_events_and_learns_a_source():
    said = wavehash("demo").stdout
    assert "Found 30 of 30 planted events, with 0 false detections." in said
    assert "Learnt 1 new source" in said


@pytest.mark.long
def test_the_demo_runs_from_a_wheel_outside_the_checkout(installed, tmp_path):
    def run(*arguments):
        environment = os.environ | {"PYTHONPATH": str(installed)}
        return subprocess.check_output([sys.executable, *arguments], env=environment, cwd=tmp_path, text=True)

    for package in ("detector", "wavehash"):
        assert run("-c", f"import {package}; print({package}.__file__)").startswith(str(installed))
    assert "Found 30 of 30 planted events, with 0 false detections." in run("-m", "detector", "demo")
