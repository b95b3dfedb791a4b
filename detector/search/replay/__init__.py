"""Replay of archives."""
