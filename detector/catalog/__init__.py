"""This package reads catalogues of events and lists of stations, and computes the travel times between the two."""
