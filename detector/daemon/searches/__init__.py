"""The daemon's searches of live, late and archived data, and when each is due."""
