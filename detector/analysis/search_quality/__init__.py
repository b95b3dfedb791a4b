"""This package measures how good a search is: its recall, the quality of its hash, and its false detections."""
