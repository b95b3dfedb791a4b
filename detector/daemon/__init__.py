"""This package is the daemon, which receives live data, searches it, and stores and publishes the detections."""
