"""This module checks that an XML document is well formed and safe to hand to ObsPy."""

import re
from pathlib import Path
from xml.parsers import expat

from detector.core.io.errors import InputError
from detector.core.io.files import is_legible

_MOST_DEPTH, _MOST_ELEMENTS = 64, 10_000_000


def checked_xml(path: Path, text: str) -> tuple[str, bytes]:
    """Check an XML document, and return the name of its root element and the document in UTF-8.

    Raise InputError for malformed XML, for entities, and for too many or too deeply nested elements. The error names
    the line, which ObsPy's errors do not.
    """
    content, parser = _as_utf8(path, text), expat.ParserCreate()
    root, depth, elements = "", 0, 0

    def refuse(cause: str) -> None:
        raise InputError(f"{path}: line {parser.CurrentLineNumber}: {cause}")

    def enter(name: str, attributes: object) -> None:
        nonlocal root, depth, elements
        root, depth, elements = root or name, depth + 1, elements + 1
        if depth > _MOST_DEPTH or elements > _MOST_ELEMENTS:
            refuse(f"nested more than {_MOST_DEPTH} deep, or more than {_MOST_ELEMENTS} elements, which is the limit")

    def leave(name: str) -> None:
        nonlocal depth
        depth -= 1

    parser.StartElementHandler, parser.EndElementHandler = enter, leave
    parser.EntityDeclHandler = lambda *declared: refuse("it declares an entity, which is not allowed")
    try:
        parser.Parse(content, True)
    except expat.ExpatError as error:
        raise InputError(f"{path}: not valid XML: {error}") from None
    return root.rpartition(":")[2], content


def _as_utf8(path: Path, text: str) -> bytes:
    """Return the document in UTF-8, without the XML declaration.

    The declared encoding is believed only if the file could not be read as Unicode.
    """
    declaration = re.match(r"\s*<\?xml[^>]*\?>", text)
    named = re.search(r"""encoding\s*=\s*["']([\w.-]+)""", declaration[0]) if declaration else None
    if not is_legible(text):
        try:
            text = text.encode(errors="surrogateescape").decode(named[1] if named else "utf-8")
        except (ValueError, LookupError) as error:
            raise InputError(f"{path}: not in the encoding that it declares: {error}") from None
    return re.sub(r"^(\s*)<\?xml[^>]*\?>", r"\1", text).rstrip("\x1a").encode(errors="replace")
