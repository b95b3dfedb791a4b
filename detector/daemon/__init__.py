"""The daemon's loop, store, publisher and metrics."""
