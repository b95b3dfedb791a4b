"""This module saves the output of `wavehash templates plot`, for a simulated event on three stations."""

import contextlib
import tempfile
from pathlib import Path

from tools.manual.commands import wavehash
from tools.manual.style import save_png


def draw(folder: Path) -> Path:
    with tempfile.TemporaryDirectory() as work, contextlib.chdir(work):
        wavehash("simulate --out . --setting regional --channels 9 --templates 20 --hops 1")
        inputs = "--catalog catalog.csv picks.csv --stations stations.csv --data past.mseed"
        wavehash(f"templates build config.yaml {inputs} --out site.whlib")
        wavehash("templates plot site.whlib cat00002 --data past.mseed --out template.png")
        content = Path("template.png").read_bytes()
    return save_png(content, folder / "template.png")
