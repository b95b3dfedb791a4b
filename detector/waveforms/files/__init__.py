"""This package reads waveform files of all supported formats, and delivers their samples as packets in time order."""
