"""The numba kernels of the engine's stages, and the records that they take. None of them checks its indices."""
