"""Live streams of waveforms, from SeedLink servers and ZeroMQ publishers."""
