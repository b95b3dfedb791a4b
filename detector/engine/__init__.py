"""The detector: screen, correlate, decluster."""
