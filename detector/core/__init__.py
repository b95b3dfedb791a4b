"""This package holds what all others use: data types, the configuration, files, sockets, kernels and threads."""
