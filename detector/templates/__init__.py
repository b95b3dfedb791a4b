"""Catalogues in, templates cut, the library file."""
