"""This module opens a page in a real headless browser, and reads what the page shows."""

import base64
from contextlib import contextmanager

import numpy as np
from playwright.sync_api import expect

PATIENCE_MS = 120_000
NAME = "</script><script>alert(1)</script>$x_{$"

expect.set_options(timeout=PATIENCE_MS)


def is_an_error(line):
    """Return whether a console line is an error. A failed request is not, because a daemon may be away."""
    return line.type == "error" and "Failed to load resource" not in line.text


@contextmanager
def opened(browser, url, width=1280):
    """Open a page, and fail on any script error, breach of its policy, dialogue or request to another address."""
    page, trouble = browser.new_page(viewport={"width": width, "height": 900}), []
    page.set_default_timeout(PATIENCE_MS)
    for event in ("pageerror", "dialog"):
        page.on(event, lambda what: trouble.append(what))
    page.on("console", lambda line: is_an_error(line) and trouble.append(line.text))
    page.on("request", lambda request: request.url.startswith(("data:", url)) or trouble.append(request))
    try:
        page.goto(url)
        yield page
    finally:
        page.close()
    assert trouble == [], trouble


def column(page, section, title):
    """Read a table's column in one step, because the live page may redraw the table at any time."""
    return page.locator(f"#{section} table").evaluate(
        """(table, title) => {
            const at = [...table.rows[0].cells].findIndex((cell) => cell.textContent === title);
            return [...table.querySelectorAll("tbody tr:not(.detail)")].map((row) => row.cells[at].textContent);
        }""",
        title,
    )


def facts(page, name):
    pairs = "list => [...list.children].map((pair) => [...pair.children].map((part) => part.textContent))"
    return dict(page.locator(f"#{name}").evaluate(pairs))


def titles(page):
    return page.locator("h2:visible").all_text_contents()


def drawn_ncc(own, template):
    """Return the correlation of two traces that are packed as a page gets them."""
    one, other = (np.frombuffer(base64.b64decode(text), np.int8).astype(float) for text in (own, template))
    return np.corrcoef(one, other)[0, 1]
