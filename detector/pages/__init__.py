"""The HTML report, and the figures that it shares with the daemon's live page."""
