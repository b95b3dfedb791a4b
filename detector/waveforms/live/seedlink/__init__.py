"""A SeedLink server as a live source."""
