"""This package repairs, resamples and filters raw samples, and buffers the result for the search."""
