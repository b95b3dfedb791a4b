"""This package cuts detections' waveforms like their templates', checks their polarity, and finds families."""
