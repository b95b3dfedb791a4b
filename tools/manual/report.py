"""This module takes a screenshot of the top of a report on the tutorial's network."""

from pathlib import Path

from tools.manual.browser import opened, screenshot, simulated_site
from tools.manual.commands import wavehash


def draw(folder: Path) -> Path:
    with simulated_site(hours=8):
        inputs = "--templates site.whlib --data present.mseed"
        wavehash(f"replay config.yaml {inputs} --out found.jsonl")
        wavehash(f"report found.jsonl --config config.yaml {inputs} --stations stations.csv --out report.html")
        with opened(Path("report.html").absolute().as_uri()) as page:
            page.wait_for_selector("#magnitudes svg")
            return screenshot(page, "#magnitudes", folder / "report.png")
