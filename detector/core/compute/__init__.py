"""This package brings work to the processor: it compiles numba kernels, and provides the pool of threads."""
