"""How good a search is: its recall, its hash, and its false detections."""
