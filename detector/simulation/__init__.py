"""Synthetic records with known events."""
