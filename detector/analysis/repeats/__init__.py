"""Detections beside their templates: their waveforms, their polarity and their families."""
