"""Training of encoders; the only package that imports torch."""
