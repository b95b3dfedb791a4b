"""Conditioning and ring buffers."""
