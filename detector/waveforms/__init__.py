"""This package reads waveforms from files, data centres and live streams, and conditions them for the search."""
