"""This MkDocs hook mends links that leave `docs/`, such as `../configs/alerts.yaml`, which a site could not follow.

A linked file is copied into the site. A link to a folder becomes plain text. A link to nothing is left as it is, so
that a strict build fails on it.
"""

import re
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

_OUTWARD = re.compile(r"\[([^\]]*)\]\(\.\./([^)#]+)\)")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    root = Path(config.docs_dir).parent
    for name in {link[2] for page in files.documentation_pages() for link in _OUTWARD.finditer(page.content_string)}:
        if (root / name).is_file():
            files.append(File(name, str(root), config.site_dir, config.use_directory_urls))
    return files


def on_page_markdown(markdown: str, config: MkDocsConfig, **_: Any) -> str:
    def inward(link: re.Match[str]) -> str:
        target = Path(config.docs_dir).parent / link[2]
        return f"[{link[1]}]({link[2]})" if target.is_file() else link[1] if target.is_dir() else link[0]

    return _OUTWARD.sub(inward, markdown)
