"""This package builds the manual: it holds the parts of `tools/pictures`, and a hook for MkDocs."""
