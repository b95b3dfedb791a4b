"""This module takes screenshots in headless Chromium, and simulates the tutorial's network for them."""

import contextlib
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from playwright.sync_api import Page, sync_playwright

from tools.manual.commands import wavehash
from tools.manual.style import save_png

PATIENCE_SECONDS = 300
_WIDTH = 1200


@contextlib.contextmanager
def simulated_site(hours: int) -> Iterator[None]:
    """Work in a temporary folder with the files of `simulate`, and the library `site.whlib`."""
    with tempfile.TemporaryDirectory() as work, contextlib.chdir(work):
        wavehash(f"simulate --out . --templates 400 --hops {700 * hours} --event-rate 0.5")
        inputs = "--catalog catalog.csv --stations stations.csv --data past.mseed present.mseed"
        wavehash(f"templates build config.yaml {inputs} --out site.whlib")
        yield


@contextlib.contextmanager
def opened(url: str) -> Iterator[Page]:
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")):
        raise SystemExit("the screenshots need Chromium")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=program).new_page(viewport={"width": _WIDTH, "height": 900})
        page.set_default_timeout(1000 * PATIENCE_SECONDS)
        page.goto(url)
        yield page


def screenshot(page: Page, last: str, path: Path) -> Path:
    """Save a picture of the page, from the top down to the end of the element that the selector `last` finds."""
    height = page.locator(last).evaluate("element => element.getBoundingClientRect().bottom + scrollY + 4")
    return save_png(page.screenshot(full_page=True, clip={"x": 0, "y": 0, "width": _WIDTH, "height": height}), path)
