"""How work reaches the processor: compiled kernels and the thread pool."""
