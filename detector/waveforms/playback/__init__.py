"""Recorded data served as a live source would serve it, for trials and tests."""
