"""This package defines the plain values that all parts pass around: packets, detections, places and times."""
