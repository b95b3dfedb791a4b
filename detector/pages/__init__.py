"""This package makes the HTML report, and the figures that the report shares with the daemon's live page."""
