"""This package presents the detections of a run as one HTML page, for `wavehash report`."""
