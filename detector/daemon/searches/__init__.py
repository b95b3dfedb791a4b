"""This package holds the daemon's searches of live, late and archived data, and decides when each is due."""
