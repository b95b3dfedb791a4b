"""This package receives live streams of waveforms from SeedLink servers and ZeroMQ publishers."""
