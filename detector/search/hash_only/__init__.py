"""This package holds the optional searches in which the hash alone chooses: `shortlist`, `keep` and mode `paper`."""
