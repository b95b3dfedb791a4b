"""This package cuts templates from a catalogue's waveforms, and keeps them in a library and its file."""
