"""This package turns data windows into 64-bit codes, and compares codes by their Hamming distance."""
