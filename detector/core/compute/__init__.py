"""This package compiles the numba kernels, and provides the pool of threads on which computations run."""
