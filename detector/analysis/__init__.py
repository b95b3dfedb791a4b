"""What is done with detections, and how good a search and its inputs are."""
