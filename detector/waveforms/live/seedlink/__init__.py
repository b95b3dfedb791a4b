"""This package reads a SeedLink server as a live source, and fetches missed data from it."""
