"""This package fetches waveforms, events and stations from the FDSN web services of a data centre."""
