"""This module assembles a page as one HTML document, with all its scripts, styles and data inside.

The document's content security policy lets the browser run those scripts and styles, and nothing else.
"""

import base64
import hashlib
import json
from collections.abc import Sequence
from html import escape
from importlib.resources import files
from importlib.resources.abc import Traversable
from string import Template

from detector import __version__
from detector.pages.panels import Json

_SHARED = files(__package__) / "assets"
_VENDOR = files(__package__) / "vendor"
_LIBRARIES = ("d3", "plot")
_SCRIPTS = ("dom", "words", "figure", "timeline", "coverage", "map", "waveforms", "columns")


def document(title: str, assets: Traversable, scripts: Sequence[str], data: Json, *, polls: bool = False) -> bytes:
    """Return a whole HTML page, with `data` embedded as JSON for the page's scripts.

    The folder `assets` holds body.html and the page's `scripts`. With `polls`, the page may send requests to the server
    that it came from.
    """
    sources = [f"/*\n{_text(_VENDOR, f'{name}.LICENSE')}*/\n{_text(_VENDOR, f'{name}.min.js')}" for name in _LIBRARIES]
    sources += [_text(_SHARED, f"{name}.js") for name in _SCRIPTS] + [_text(assets, f"{name}.js") for name in scripts]
    style = _text(_SHARED, "style.css")
    policy = f"default-src 'none'; base-uri 'none'; form-action 'none'; img-src data:; style-src {_digest(style)};"
    policy += f" script-src {' '.join(map(_digest, sources))}" + "; connect-src 'self'" * polls
    text = Template(_text(_SHARED, "frame.html")).substitute(
        title=escape(title),
        policy=policy,
        style=style,
        body=_text(assets, "body.html"),
        version=__version__,
        data=as_json(data).replace("<", "\\u003c"),
        scripts="\n".join(f"<script>{source}</script>" for source in sources),
    )
    return text.encode(errors="replace")


def as_json(data: object) -> str:
    return json.dumps(data, separators=(",", ":"), allow_nan=False)


def _text(folder: Traversable, name: str) -> str:
    return (folder / name).read_text("utf-8")


def _digest(source: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"
