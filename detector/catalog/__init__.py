"""Catalogues of events, lists of stations, and the travel times between the two."""
