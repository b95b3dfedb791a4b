"""What is done with detections."""
