"""The optional searches in which the hash alone chooses the templates: `shortlist`, `keep` and the mode `paper`."""
