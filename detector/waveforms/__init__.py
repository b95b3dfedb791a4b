"""Waveforms from files, data centres and live streams, and their conditioning for the search."""
