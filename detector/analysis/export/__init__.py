"""Detections in the formats of other programs."""
