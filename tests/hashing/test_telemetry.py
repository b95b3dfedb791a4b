"""ONNX Runtime's telemetry is off. No test here loads ONNX Runtime: each process ends where it would."""

import os
import re
import subprocess
import sys

import pytest

from tests.support import ROOT

STOP_AT_THE_IMPORT = """
import os, sys

class Stop:
    def find_spec(self, name, *_):
        if name == "onnxruntime":
            print("at the import:", os.environ.get("ORT_DISABLE_TELEMETRY"), flush=True)
            os._exit(0)

sys.meta_path.insert(0, Stop())
"""

WAYS = {
    "command": "from wavehash.cli.main import main; main(['demo'])",
    "api": "from wavehash import detect",
    "dask worker": "import detector.search.replay.sharded",  # A remote worker first meets wavehash in this way.
    "tool": "import runpy; sys.argv = ['soak']; runpy.run_path('tools/soak')",
}


def value_at_the_import(script, **variables):
    environment = {name: value for name, value in os.environ.items() if name != "ORT_DISABLE_TELEMETRY"} | variables
    arguments = [sys.executable, "-c", f"{STOP_AT_THE_IMPORT}{script}"]
    result = subprocess.run(arguments, env=environment, cwd=ROOT, capture_output=True, text=True)
    assert "at the import: " in result.stdout, result.stderr
    return result.stdout.split("at the import: ")[1].strip()


@pytest.mark.parametrize("way", WAYS)
def test_telemetry_is_off_before_onnx_runtime_is_loaded(way):
    assert value_at_the_import(WAYS[way]) == "1"


@pytest.mark.parametrize(("given", "expected"), [("0", "0"), ("", "1")])
def test_the_users_own_value_counts_unless_it_is_empty(given, expected):
    assert value_at_the_import("import detector.hashing.encoder", ORT_DISABLE_TELEMETRY=given) == expected


def test_only_the_package_that_turns_telemetry_off_imports_onnx_runtime():
    scripts = [path for name in ("benchmarks", "tools", "wavehash") for path in (ROOT / name).rglob("*.py")]
    scripts += [path for path in (ROOT / "tools").iterdir() if path.is_file()]
    assert [path for path in scripts if re.search(r"(import|from) onnxruntime", path.read_text())] == []
