"""This package serves recorded data as a live source would, for trials and tests."""
