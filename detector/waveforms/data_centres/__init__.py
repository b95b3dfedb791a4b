"""Waveforms, events and stations from the web services of a data centre, as the FDSN specifies them."""
