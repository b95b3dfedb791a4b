"""`Detector` and its stages. docs/architecture.md lists them in the order in which the data flows."""
