"""This package holds the search's numba kernels and the named tuples that they take. No kernel checks its indices."""
