"""This package imports EQcorrscan's Tribes (templates) and Parties (templates with detections) as a library."""
