"""This package serves the daemon's HTTP routes: metrics, health checks, listings and the live page."""
