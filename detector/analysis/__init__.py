"""This package exports, groups and relocates detections, and judges the quality of a search and of its inputs."""
