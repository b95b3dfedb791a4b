"""The encoder and the Hamming search."""
