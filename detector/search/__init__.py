"""This package holds `Detector` and the stages of its search, which docs/architecture.md lists in order."""
