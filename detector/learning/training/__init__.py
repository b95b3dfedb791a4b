"""This package trains encoders. No other package imports torch."""
