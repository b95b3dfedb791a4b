"""This package keeps the state folder: the spool of samples, and the database of what was searched and found."""
