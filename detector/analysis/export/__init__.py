"""This package writes detections in the formats of other programs."""
