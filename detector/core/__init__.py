"""What all other packages use: data types, the configuration, files and sockets, kernels and threads."""
